"""Stocks, fleets and their management: the settings that define them, their rules, and their events."""

from limanda.entities.area import Area
from limanda.entities.assessment.data import Records
from limanda.entities.assessment.estimates import Estimate
from limanda.entities.assessment.models import AssessmentFunction, CatchAtAge, Production
from limanda.entities.behaviour.allocation import (
    AllocationFunction,
    BestArea,
    EqualCpue,
    FixedShares,
    Gravity,
    Logit,
)
from limanda.entities.behaviour.effort import CatchTarget, EnvironmentalEffort, OpenAccess
from limanda.entities.behaviour.outlook import Outlook
from limanda.entities.behaviour.vessel_allocation import Vessels
from limanda.entities.biology.growth import GrowthFunction, VonBertalanffy
from limanda.entities.biology.movement import Distribution, Mixing
from limanda.entities.biology.recruitment import (
    BevertonHolt,
    ConstantRecruitment,
    HockeyStickRecruitment,
    LinearRecruitment,
    RecruitmentFunction,
    RecruitmentSeries,
    ResampledRecruitment,
    Ricker,
)
from limanda.entities.biology.stock import BiomassStock, Stock
from limanda.entities.cohort import Cohort, SizeClass
from limanda.entities.events.fleets import (
    Allocated,
    AreaClosed,
    AreaOpened,
    DiscardingBegan,
    EffortSet,
    Fished,
    FleetResumed,
    FleetStopped,
    LimitImposed,
    RestrictionLifted,
    SeasonBegan,
    TargetMissed,
)
from limanda.entities.events.management import (
    Assessed,
    Implemented,
    QuotaExhausted,
    QuotaSet,
    QuotaSettled,
    RegulationBegan,
    RegulationEnded,
    RuleApplied,
    Sampled,
    SettingChanged,
    Surveyed,
    TriggerFired,
    TriggerLapsed,
)
from limanda.entities.events.stocks import (
    Adjusted,
    Aged,
    Caught,
    Collapsed,
    Counted,
    Grew,
    Mapped,
    Moved,
    Recruited,
    Spawned,
    Survived,
    Tallied,
    YearEnded,
)
from limanda.entities.events.vessels import (
    GroundChosen,
    QuotaLeased,
    StayedInPort,
    TripEnded,
    TurnedBack,
    VesselFished,
    VesselQuotaSettled,
    VesselTiedUp,
    VesselUntied,
)
from limanda.entities.fishing.gear import Gear
from limanda.entities.fleet import Fleet
from limanda.entities.geography.places import Grid, Port, Positions, Zone
from limanda.entities.management.empirical_rules import Chr, IndexSmooth, Rb, Rfb
from limanda.entities.management.evidence import Evidence
from limanda.entities.management.harvest_rules import ConstantCatch, ConstantF, HockeyStick, Ices, IndexTrend
from limanda.entities.management.manager import Manager
from limanda.entities.management.survey import Survey
from limanda.entities.parameters.curves import CurveFunction, Dome, KnifeEdge, Logistic, Points, Power, Ramp
from limanda.entities.parameters.environment import Factor
from limanda.entities.parameters.rule_answers import on_arrays
from limanda.entities.scripting.fishery import Fishery
from limanda.entities.scripting.fleets import FleetHandle
from limanda.entities.scripting.management import ManagerHandle, SurveyHandle
from limanda.entities.scripting.stocks import StockHandle
from limanda.entities.scripting.vessels import Vessel
from limanda.entities.timeline.actions import (
    BanDiscards,
    CapEffort,
    Close,
    DieOff,
    LimitDays,
    LimitTrips,
    Quota,
    Release,
    Set,
)
from limanda.entities.timeline.conditions import When
from limanda.entities.vessels.ground_choice.rules import BestKnown, ExploreImitate, LogitChoice, RandomChoice
from limanda.entities.vessels.ground_choice.view import VesselView
from limanda.entities.vessels.settings import Trips

__all__ = [
    "Adjusted",
    "Aged",
    "Allocated",
    "AllocationFunction",
    "Area",
    "AreaClosed",
    "AreaOpened",
    "Assessed",
    "AssessmentFunction",
    "BanDiscards",
    "BestArea",
    "BestKnown",
    "BevertonHolt",
    "BiomassStock",
    "CapEffort",
    "CatchAtAge",
    "CatchTarget",
    "Caught",
    "Chr",
    "Close",
    "Cohort",
    "Collapsed",
    "ConstantCatch",
    "ConstantF",
    "ConstantRecruitment",
    "Counted",
    "CurveFunction",
    "DieOff",
    "DiscardingBegan",
    "Distribution",
    "Dome",
    "EffortSet",
    "EnvironmentalEffort",
    "EqualCpue",
    "Estimate",
    "Evidence",
    "ExploreImitate",
    "Factor",
    "Fished",
    "Fishery",
    "FixedShares",
    "Fleet",
    "FleetHandle",
    "FleetResumed",
    "FleetStopped",
    "Gear",
    "Gravity",
    "Grew",
    "Grid",
    "GroundChosen",
    "GrowthFunction",
    "HockeyStick",
    "HockeyStickRecruitment",
    "Ices",
    "Implemented",
    "IndexSmooth",
    "IndexTrend",
    "KnifeEdge",
    "LimitDays",
    "LimitImposed",
    "LimitTrips",
    "LinearRecruitment",
    "Logistic",
    "Logit",
    "LogitChoice",
    "Manager",
    "ManagerHandle",
    "Mapped",
    "Mixing",
    "Moved",
    "OpenAccess",
    "Outlook",
    "Points",
    "Port",
    "Positions",
    "Power",
    "Production",
    "Quota",
    "QuotaExhausted",
    "QuotaLeased",
    "QuotaSet",
    "QuotaSettled",
    "Ramp",
    "RandomChoice",
    "Rb",
    "Records",
    "Recruited",
    "RecruitmentFunction",
    "RecruitmentSeries",
    "RegulationBegan",
    "RegulationEnded",
    "Release",
    "ResampledRecruitment",
    "RestrictionLifted",
    "Rfb",
    "Ricker",
    "RuleApplied",
    "Sampled",
    "SeasonBegan",
    "Set",
    "SettingChanged",
    "SizeClass",
    "Spawned",
    "StayedInPort",
    "Stock",
    "StockHandle",
    "Survey",
    "SurveyHandle",
    "Surveyed",
    "Survived",
    "Tallied",
    "TargetMissed",
    "TriggerFired",
    "TriggerLapsed",
    "TripEnded",
    "Trips",
    "TurnedBack",
    "Vessel",
    "VesselFished",
    "VesselQuotaSettled",
    "VesselTiedUp",
    "VesselUntied",
    "VesselView",
    "Vessels",
    "VonBertalanffy",
    "When",
    "YearEnded",
    "Zone",
    "on_arrays",
]

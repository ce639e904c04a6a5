"""The model of a fishery: stocks, fleets and their management, with their settings, rules and events.

This module gathers the public names. Most are frozen settings from which a scenario is built, such as
`Stock`, `Fleet`, `Survey` and `Manager`, or rules for their keys, such as `Ricker` and `HockeyStick`. The
others are the events of the log, such as `Fished`, and what users' rules and scripts are handed, such as
`Evidence` and `Fishery`.

To read the code, start with `assembly.py`. It turns the settings into the objects that hold the state of a
run, which `simulation.py` lists. docs/model.md has the science.
"""

from limanda.entities.area import Area
from limanda.entities.assessment.data import Records
from limanda.entities.assessment.estimates import Estimate
from limanda.entities.assessment.models import AssessmentFunction, AssessmentModel, CatchAtAge, Production
from limanda.entities.behaviour.allocation import (
    Allocation,
    AllocationFunction,
    BestArea,
    EqualCpue,
    FixedShares,
    Gravity,
    Logit,
)
from limanda.entities.behaviour.effort import CatchTarget, EffortRule, EnvironmentalEffort, OpenAccess
from limanda.entities.behaviour.outlook import Outlook
from limanda.entities.behaviour.vessel_allocation import Vessels
from limanda.entities.biology.growth import GrowthFunction, VonBertalanffy
from limanda.entities.biology.movement import Distribution, Mixing
from limanda.entities.biology.recruitment import (
    BevertonHolt,
    ConstantRecruitment,
    HockeyStickRecruitment,
    LinearRecruitment,
    Recruitment,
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
from limanda.entities.management.harvest_rules import (
    ConstantCatch,
    ConstantF,
    HarvestRule,
    HockeyStick,
    Ices,
    IndexTrend,
)
from limanda.entities.management.manager import Manager
from limanda.entities.management.survey import Survey
from limanda.entities.parameters.curves import (
    Curve,
    CurveFunction,
    Dome,
    KnifeEdge,
    Logistic,
    Points,
    Power,
    Ramp,
)
from limanda.entities.parameters.environment import Factor
from limanda.entities.parameters.rule_answers import on_arrays
from limanda.entities.parameters.settings import settings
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
from limanda.entities.timeline.schedule import Action
from limanda.entities.vessels.ground_choice.rules import BestKnown, ExploreImitate, LogitChoice, RandomChoice
from limanda.entities.vessels.ground_choice.view import VesselView
from limanda.entities.vessels.settings import Trips

__all__ = [
    "Action",
    "Adjusted",
    "Aged",
    "Allocated",
    "Allocation",
    "AllocationFunction",
    "Area",
    "AreaClosed",
    "AreaOpened",
    "Assessed",
    "AssessmentFunction",
    "AssessmentModel",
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
    "Curve",
    "CurveFunction",
    "DieOff",
    "DiscardingBegan",
    "Distribution",
    "Dome",
    "EffortRule",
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
    "HarvestRule",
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
    "Recruitment",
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
    "settings",
]

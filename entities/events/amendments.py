"""New settings come into force. Each signal bears the name of their owner."""

from typing import Generic, TypeVar

from attrs import define

from limanda.sim.reactions import Signal

S = TypeVar("S")


@define(eq=False)
class Amended(Signal, Generic[S]):
    entity: str
    settings: S


class SeriesAmended(Amended[S]):
    pass


class StockAmended(Amended[S]):
    pass


class FleetAmended(Amended[S]):
    pass


class SurveyAmended(Amended[S]):
    pass


class ManagerAmended(Amended[S]):
    pass

"""New settings come into force. Each signal bears the name of their owner."""

from attrs import define

from limanda.sim.reactions import Signal


@define(eq=False)
class Amended[S](Signal):
    entity: str
    settings: S


class SeriesAmended[S](Amended[S]):
    pass


class StockAmended[S](Amended[S]):
    pass


class FleetAmended[S](Amended[S]):
    pass


class SurveyAmended[S](Amended[S]):
    pass


class ManagerAmended[S](Amended[S]):
    pass

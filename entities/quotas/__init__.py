"""Quotas (total allowable catches, TACs): their terms, their accounts, and the closures that follow.

Start with `Quotas` (quotas.py), which keeps all the quotas of a run. Six classes describe one quota. Take a
TAC of 1,000 t of cod a year, split 60:40 between the fleets "trawl" and "gillnet", with a carry-over of 10%:

- `QuotaTerms` (terms.py) are the rules, without the amount: cod, 60:40, 10% carry-over, renewed on 1 January.
  They are frozen settings, which both a `Quota` on the timeline and a `Manager` inherit.
- `QuotaSpec` (terms.py) is one act of setting a quota: those terms, the amount of 1,000 t, and who set it. It
  lasts until it is revoked, so one spec may serve for many years.
- `QuotaScope` (terms.py) says whom and what the spec binds: cod, both fleets, all areas, in tonnes, set by
  the timeline. A later TAC of 800 t with the same scope replaces this one. A quota on the trawlers alone has
  another scope, and holds beside it.
- `SubQuota` (sub_quota.py) is one part of the split in one period. Each year there are two new ones, of 600 t
  and 400 t. A sub-quota logs the events and stops its fleets, and owns one each of the next two classes.
- `QuotaAccount` (sub_quota.py) does the arithmetic between periods. If the trawlers catch 500 t of their
  600 t, it banks 60 t and lets 40 t lapse, so their next account allows 660 t.
- `CatchLimit` (fishing/dynamics.py) counts the catch within the period, and knows nothing of quotas. In that
  next year it has the amount 660 t, and stops the clock at the moment when the trawlers have caught that.

The quotas of single vessels (ITQs) are shares of a `SubQuota`, and are in vessels/itq.py.
"""

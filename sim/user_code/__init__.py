"""Runs users' scripts and rules, which are written for one replicate, in a batch of many replicates.

Each replicate has its own copy of every script, and that copy sees the replicate's row of the batch as plain
numbers. A script never changes the simulation directly. A call such as `fleet.stop()` is queued as a
*command*, and like commands from different replicates are carried out as one:

    replicate 0            replicate 1            replicate 2
    fleet.stop()           (makes no call)        fleet.stop()
         |                                             |        1. ReplicateContext.submit queues a Command
         v                                             v           in the replicate's command log.
    [..., stop trawl]      [...]                  [..., stop trawl]
         |                                             |        2. ScriptScheduler.run_contexts takes each
         +----------------------+----------------------+           log's next command, and groups them by key.
                                v
            stop trawl, with mask [True, False, True]           3. ScriptScheduler.execute calls the command's
                                |                                  function once, under the mask.
                 +--------------+--------------+
                 v                             v
        done, so on to the          MustSplit is raised, so     4. A new batch starts from the first day, and
        next commands               0 and 2 leave the batch        replays the command logs of 0 and 2.

A script runs on after queuing a command. It pauses only when it needs the outcome: when it reads a value,
could receive an event that the command posts, or makes a call that may be refused. With one replicate, or
with scripts marked `@on_arrays`, nothing is queued and each command is carried out at once. Where a pause is
not known to be safe, as inside a library's callback, the replicate's queued commands are carried out for it
alone.

A stop can always be masked, and so never comes to step 4. Replicates are *split off* when they ask for what
no mask can express, such as a new selectivity curve in only some of them. They are also split off to find
the replicate whose command is invalid, or whose script may be in an endless loop. The new batch catches up
from the logs, which also hold the answers of users' rules, so no script or rule runs twice. The scripts then
go on from where they paused.

Start with `runner.py`, which the rest of limanda calls, and then read `scripts.py` for the steps above.
`wake_schedule.py` decides when scripts run, `subscriptions.py` hands events to them, `views.py` is what rules
read through, and `greenlets.py` lets plain functions pause where `pause_safety.py` allows it.
See `limanda.sim.batch` for masks and clocks by replicate.
"""

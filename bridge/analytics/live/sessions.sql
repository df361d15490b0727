-- Each time in which a session had the same addresses. `till` is infinite while it lasts.
-- A session ends with its release, with the next start under its number, when its UE leaves, or when its feed is lost.
CREATE OR REPLACE VIEW live_spans AS
WITH
  (SELECT max((plannedAt, checkpoint, since, till)) FROM live_window) AS plan,
  steps AS (
    SELECT 'OPEN' AS kind, s.ue AS ue, s.slot AS slot, s.feed AS feed, s.dnn AS dnn, s.sst AS sst, s.sd AS sd, s.ipv4 AS ipv4, s.ipv6 AS ipv6,
      s.started AS began, s.startSeen AS seen, s.since AS at, toFloat64(plan.3) - 5 AS received
    FROM live_checkpoint ARRAY JOIN spans AS s WHERE s.till = inf
    UNION ALL
    SELECT kind, ue, slot, feed, dnn, sst, sd, ipv4, ipv6, at,
      (subscription, toInt64(received)) NOT IN (SELECT subscription, arrayJoin(range(toInt64(asked), toInt64(till) + 1)) FROM live_snapshots),
      at, received
    FROM live_events WHERE kind IN ('START', 'CHANGE', 'RELEASE')
  ),
  -- A release may lack the session's number, and name only its address.
  bounded AS (
    SELECT steps.*, least(ifNull(exitedAt, inf), ifNull(releasedAt, inf), ifNull(lostAt, inf)) AS cutOff
    FROM (SELECT *, coalesce(ipv4, ipv6, '-') AS address FROM steps) AS steps
    ASOF LEFT JOIN (SELECT ue AS exitOf, at AS exit, toNullable(at) AS exitedAt FROM live_events WHERE kind = 'EXIT') AS exits
      ON exitOf = ue AND exit > at
    ASOF LEFT JOIN (
      SELECT ue AS releaseOf, coalesce(ipv4, ipv6, '') AS released, at AS release, toNullable(at) AS releasedAt
      FROM live_events WHERE kind = 'RELEASE' AND NOT match(slot, '^[0-9]+$')
    ) AS releases ON releaseOf = ue AND released = address AND release > at
    ASOF LEFT JOIN (
      SELECT concat(subscription, ' ', ifNull(producerInstance, '')) AS lossOf, toFloat64(receivedAt) AS loss, toNullable(loss) AS lostAt FROM feed_stored
      WHERE ((change = 'LOST' AND ifNull(producerRestarted, true)) OR reason = 'PAUSED') AND receivedAt >= plan.3
    ) AS losses ON lossOf = feed AND loss > received
  ),
  -- A start with the open session's address is a copy, or a snapshot's. A change needs an open session.
  marked AS (
    SELECT *, least(cutOff, ifNull(anyOrNull(at) OVER (in_slot ROWS BETWEEN 1 FOLLOWING AND 1 FOLLOWING), inf)) AS until,
      kind != 'RELEASE' AND ifNull(anyOrNull(kind) OVER before != 'RELEASE' AND anyOrNull(cutOff) OVER before > at, false)
        AND (kind = 'CHANGE' OR (anyOrNull(address) OVER before = address AND (NOT seen OR at - anyOrNull(at) OVER before < 2))) AS goesOn
    FROM bounded
    WINDOW in_slot AS (PARTITION BY ue, slot ORDER BY at, kind != 'RELEASE', kind = 'CHANGE', received, feed),
      before AS (PARTITION BY ue, slot ORDER BY at, kind != 'RELEASE', kind = 'CHANGE', received, feed ROWS BETWEEN 1 PRECEDING AND 1 PRECEDING)
  ),
  numbered AS (
    SELECT *, countIf(NOT goesOn) OVER (PARTITION BY ue, slot ORDER BY at, kind != 'RELEASE', kind = 'CHANGE', received, feed ROWS UNBOUNDED PRECEDING) AS number
    FROM marked
  )
SELECT ue, slot, feed, any(numbered.dnn) OVER whole AS dnn, any(numbered.sst) OVER whole AS sst, any(numbered.sd) OVER whole AS sd,
  anyLast(numbered.ipv4) OVER so_far AS ipv4, anyLast(numbered.ipv6) OVER so_far AS ipv6,
  any(began) OVER so_far AS started, any(seen) OVER so_far AS startSeen, at AS since, until AS till
FROM numbered
WINDOW so_far AS (PARTITION BY ue, slot, number ORDER BY at, kind = 'CHANGE', received, feed ROWS UNBOUNDED PRECEDING),
  whole AS (PARTITION BY ue, slot, number ORDER BY at, kind = 'CHANGE', received, feed ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)
QUALIFY any(kind) OVER so_far IN ('OPEN', 'START')
UNION ALL
-- Those that ended in the last hour, for the reports whose periods reach back to them.
SELECT s.ue, s.slot, s.feed, s.dnn, s.sst, s.sd, s.ipv4, s.ipv6, s.started, s.startSeen, s.since, s.till
FROM live_checkpoint ARRAY JOIN spans AS s WHERE s.till != inf;

-- Each time that a UE came to another cell. `cell` is empty if it is nowhere, or nowhere known.
CREATE OR REPLACE VIEW live_stays AS
SELECT ue, cell, since,
  anyOrNull(cell) OVER (PARTITION BY ue ORDER BY since, cell ROWS BETWEEN 1 PRECEDING AND 1 PRECEDING) AS cellBefore
FROM (
  SELECT s.ue AS ue, s.cell AS cell, s.since AS since FROM live_checkpoint ARRAY JOIN stays AS s
  UNION ALL SELECT ue, cell, at FROM live_events WHERE kind IN ('MOVE', 'EXIT')
)
QUALIFY ifNull(cellBefore != cell, true);

-- The sessions that are open now. While the minutes are catching up with a backlog, it is those that were open then.
CREATE OR REPLACE VIEW open_sessions AS
SELECT ue, toInt64OrNull(slot) AS pduSeId, dnn, sst, sd, ipv4 AS ipv4Addr, ipv6 AS ipv6Prefix,
  toDateTime64(started, 3, 'UTC') AS startTime, toBool(startSeen) AS startSeen, nullIf(splitByChar(' ', cell)[3], '') AS cellId
FROM live_spans LEFT JOIN (SELECT ue, argMax(cell, since) AS cell FROM live_stays GROUP BY ue) AS places USING (ue)
WHERE till = inf;

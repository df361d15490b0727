-- _usage_lines, with each byte once. Two subscriptions may report the same traffic, and so may a session's line
-- beside the lines of its applications or flows.
CREATE OR REPLACE VIEW _usage_once AS
WITH lines AS (SELECT * FROM _usage_lines),
-- Most names have one kind of line from one subscription, and need none of this.
crowded AS (
  SELECT name AS crowdedName, meter AS crowdedMeter, source AS crowdedSource,
    min(_network(dnn)) != max(_network(dnn)) AS inTwoNetworks, min(_slice(sst, sd)) != max(_slice(sst, sd)) AS inTwoSlices
  FROM lines
  GROUP BY name, meter, source
  HAVING min(subscription) != max(subscription) OR min(part) != max(part)
),
marked AS (
  SELECT lines.*, CASE WHEN crowdedName IS NOT NULL THEN concat(name, ' ', slot, ' ', meter, ' ', source,
      CASE WHEN inTwoNetworks THEN _network(dnn) END, CASE WHEN inTwoSlices THEN _slice(sst, sd) END) END AS subject
  FROM lines LEFT JOIN crowded ON crowdedName = name AND crowdedMeter = meter AND crowdedSource = source
),
weighed AS (
  -- Periods are compared without their first and last hundredth, so that those which merely touch do not overlap.
  SELECT *, reach + (periodEnd - reach) // 100 AS innerStart, periodEnd - (periodEnd - reach) // 100 AS innerEnd,
    sum(totalBytes) OVER (PARTITION BY subject, part, subscription) AS subscriptionBytes,
    min(part) OVER (PARTITION BY subject, subscription) = '' AS hasSessionLines,
    max(part) OVER (PARTITION BY subject, subscription) != '' AS hasParts
  FROM marked WHERE subject IS NOT NULL
),
-- The subscription that reported the most counts whole. The others only fill its gaps.
ranked AS (
  SELECT *, subscription = first_value(subscription)
    OVER (PARTITION BY subject, part ORDER BY subscriptionBytes DESC NULLS LAST, hasParts DESC, supi NULLS LAST, subscription) AS leads
  FROM weighed
),
once AS (
  SELECT * FROM ranked
  QUALIFY leads OR NOT coalesce(
    max(periodEnd) OVER (PARTITION BY subject, part
      ORDER BY reach, leads DESC, subscription, periodEnd, eventId ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) >= innerStart
    OR min(CASE WHEN leads THEN reach END) OVER (PARTITION BY subject, part ORDER BY reach DESC) <= innerEnd, false)
),
-- A part lies within the first of the session's lines that ends after it, or straddles two.
covered AS (
  SELECT *, min(CASE WHEN part = '' AND source LIKE 'upf.%' THEN periodEnd END) OVER later AS coverEnd,
    last_value(CASE WHEN part = '' AND source LIKE 'upf.%' THEN reach END IGNORE NULLS) OVER later AS coverStart,
    max(CASE WHEN part = '' AND source LIKE 'upf.%' THEN periodEnd END) OVER earlier AS coverEndBefore
  FROM once
  WINDOW
    later AS (PARTITION BY subject ORDER BY CASE WHEN hasSessionLines THEN periodEnd ELSE innerEnd END DESC, reach DESC, part
      ROWS UNBOUNDED PRECEDING),
    earlier AS (PARTITION BY subject ORDER BY CASE WHEN hasSessionLines THEN periodEnd ELSE innerEnd END)
),
-- One that straddles is counted already, and cannot be taken out of either line.
placed AS (
  SELECT *, CASE WHEN part != '' AND coverStart <= innerStart THEN 1 ELSE 0 END AS inside,
    CASE WHEN part = '' AND source LIKE 'upf.%' THEN 1 ELSE 0 END AS holds
  FROM covered
  WHERE part = '' OR coverStart <= innerStart
    OR (coalesce(coverStart, _never()) >= innerEnd AND coalesce(coverEndBefore, 0) <= innerStart)
),
-- The session's line keeps what its parts leave.
remainders AS (
  SELECT * REPLACE (
    ulBytes - holds * CAST(least(coalesce(ulBytes, 0), sum(inside * coalesce(ulBytes, 0)) OVER cover) AS BIGINT) AS ulBytes,
    dlBytes - holds * CAST(least(coalesce(dlBytes, 0), sum(inside * coalesce(dlBytes, 0)) OVER cover) AS BIGINT) AS dlBytes,
    totalBytes - holds * CAST(least(coalesce(totalBytes, 0), sum(inside * coalesce(totalBytes, 0)) OVER cover) AS BIGINT) AS totalBytes,
    ulPackets - holds * CAST(least(coalesce(ulPackets, 0), sum(inside * coalesce(ulPackets, 0)) OVER cover) AS BIGINT) AS ulPackets,
    dlPackets - holds * CAST(least(coalesce(dlPackets, 0), sum(inside * coalesce(dlPackets, 0)) OVER cover) AS BIGINT) AS dlPackets,
    totalPackets - holds * CAST(least(coalesce(totalPackets, 0), sum(inside * coalesce(totalPackets, 0)) OVER cover) AS BIGINT) AS totalPackets)
  FROM placed
  WINDOW cover AS (PARTITION BY subject, coverEnd, coverStart)
)
SELECT * EXCLUDE (subject) FROM marked WHERE subject IS NULL
UNION ALL
SELECT * EXCLUDE (subject, innerStart, innerEnd, subscriptionBytes, hasSessionLines, hasParts, leads,
  coverEnd, coverStart, coverEndBefore, inside, holds)
FROM remainders;

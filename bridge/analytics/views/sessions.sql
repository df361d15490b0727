-- One row for each PDU session whose start was seen, with its first addresses. `endTime` is null while it lasts.
-- endReason is one of:
--   RELEASED
--   DEREGISTERED        its UE left the network, and no release was seen
--   PRODUCER_RESTARTED  it ends when it was last known to be alive
--   FEED_LOST           the same, after the SMF forgot the subscription or fell silent
--   REPLACED            its number was used again, and no release was seen
CREATE OR REPLACE VIEW sessions AS
SELECT sessionId, producer, ue, supi, gpsi, pduSeId, dnn, sst, sd, ipv4Addr, ipv6Prefix,
  _time(coalesce(started, 0)) AS startTime, _time(ended) AS endTime,
  CAST(ended - started AS DOUBLE) / 1000000 AS durationSeconds, endReason
FROM _session_lives
WHERE eventId = sessionId AND started IS NOT NULL;

-- One row for each time that a network function's load, status and capacity stayed the same.
-- `endTime` is null while they still hold. A function has no row for the time that the NRF did not list it.
CREATE OR REPLACE VIEW nf_load AS
WITH told AS (
  SELECT eventId, _micros(receivedAt) AS received, change, nfInstanceId, nfType, nfStatus, load, capacity,
    CASE WHEN change = 'GONE' THEN 'gone'
      ELSE concat(nfStatus, ' ', CAST(load AS VARCHAR), ' ', CAST(capacity AS VARCHAR)) END AS state
  FROM nrf_nf_status
),
changes AS (
  SELECT * FROM told
  QUALIFY coalesce(state != lag(state) OVER (PARTITION BY nfInstanceId ORDER BY received, eventId), true)
),
held AS (
  SELECT *, lead(received) OVER (PARTITION BY nfInstanceId ORDER BY received, eventId) AS ended FROM changes
)
SELECT nfInstanceId, nfType, nfStatus, load, capacity, _time(received) AS startTime, _time(ended) AS endTime,
  CAST(ended - received AS DOUBLE) / 1000000 AS durationSeconds
FROM held
WHERE change != 'GONE';

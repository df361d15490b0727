-- Bytes for each UE and slice. An application and a UPF count the same traffic, so sources stay apart.
-- Where `supi` is null and `ue` is an address, the events do not tell whose the bytes are.
CREATE OR REPLACE VIEW usage_by_ue AS
SELECT ue, supi, sst, sd, source, sum(ulBytes) AS ulBytes, sum(dlBytes) AS dlBytes, sum(totalBytes) AS totalBytes
FROM usage_deltas AS delta
WHERE delta.supi IS NOT NULL OR coalesce(delta.totalBytes, 1) <> 0  -- an empty report of nobody's tells nothing
GROUP BY ue, supi, sst, sd, source;

-- Bytes for each UE and slice. An application and a UPF count the same traffic, so sources stay apart.
-- Where `supi` is null and `ue` is an address, the events do not tell whose the bytes are.
CREATE OR REPLACE VIEW usage_by_ue AS
SELECT ue, supi, sst, sd, source, sum(ulBytes) AS ulBytes, sum(dlBytes) AS dlBytes, sum(totalBytes) AS totalBytes
FROM usage_deltas
GROUP BY ue, supi, sst, sd, source;

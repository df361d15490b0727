-- The SUPI behind each GPSI, where the events give just one.
CREATE OR REPLACE VIEW _subscribers AS
WITH pairs AS (
  SELECT gpsi, supi FROM smf_pdu_ses_est
  UNION ALL SELECT gpsi, supi FROM smf_pdu_ses_rel
  UNION ALL SELECT gpsi, supi FROM amf_registration_state_report
)
SELECT gpsi AS knownGpsi, min(supi) AS knownSupi
FROM pairs
WHERE gpsi IS NOT NULL
GROUP BY gpsi
HAVING min(supi) = max(supi);

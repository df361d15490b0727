# Mutual TLS on the notifUri, from the Secret of a cert-manager Certificate. Its dnsNames must have the host of
# public_url, by default RELEASE-sbi-bridge.NAMESPACE.svc.cluster.local. A renewed certificate needs no restart.
tls:
  existingSecret: sbi-bridge-tls
  mutual: true  # producers need a certificate from the issuer in ca.crt, which an ACME issuer does not fill in

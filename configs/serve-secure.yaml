# A cluster with TLS and SASL. `lkis-stream serve --config configs/serve-secure.yaml --check` tests the login.

model: /var/lib/lkis-stream/pump.lkis

kafka:
  bootstrap_servers: [kafka-1.example.com:9093, kafka-2.example.com:9093]
  replication_factor: 3           # of the topics that the daemon creates

  tls:                            # `tls: true` is enough if the system trusts the brokers' certificates
    ca_file: /etc/lkis-stream/ca.pem
    # For mutual TLS:
    # cert_file: /etc/lkis-stream/client.pem
    # key_file: /etc/lkis-stream/client.key

  sasl:
    mechanism: SCRAM-SHA-512      # or PLAIN, SCRAM-SHA-256
    username: lkis-stream
    password_file: /run/secrets/kafka-password   # or set LKIS_KAFKA__SASL__PASSWORD

console:
  host: 0.0.0.0                   # put a proxy with TLS in front
  url: https://lkis.example.com   # where people reach it, for the links in messages
  token_file: /run/secrets/console-token

notify:
  urls_file: /run/secrets/notify-urls            # one of Apprise's URLs a line

log:
  format: json

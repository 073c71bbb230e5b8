global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [rules.yml]
scrape_configs:
  - job_name: volstream  # the rules and the dashboard expect this name
    static_configs:
      - targets: ["volstream:9464"]
    # For a daemon with tokens:
    # authorization: {credentials_file: /run/secrets/volstream-read-token}

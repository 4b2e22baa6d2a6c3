# For promtool test rules. Each alert fires for the instance "bad", and not for "good".
rule_files: [../../../deploy/prometheus/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - series: up{job="keyferry",instance="bad"}
        values: 0x30
      - series: up{job="keyferry",instance="good"}
        values: 1x30
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryDown
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: critical }
            exp_annotations:
              summary: bad does not answer.
              description: See the proxy's log, and that http-addr is set.

  - interval: 1m
    input_series:
      - series: keyferry_bucket_up{job="keyferry",instance="bad",bucket="b"}
        values: 0x30
      - series: keyferry_bucket_up{job="keyferry",instance="good",bucket="b"}
        values: 1x18 0 1x11
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryBucketDown
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: critical, bucket: b }
            exp_annotations:
              summary: bad has no master for b.
              description: Run keyferry check from that machine.

  - interval: 1m
    input_series:
      - series: keyferry_errors_total{job="keyferry",instance="bad",kind="locator"}
        values: 0+60x30
      - series: keyferry_errors_total{job="keyferry",instance="good",kind="locator"}
        values: 5x30
      - series: keyferry_errors_total{job="keyferry",instance="bad",kind="wrong_type"}
        values: 0+60x30
      - series: keyferry_errors_total{job="keyferry",instance="good",kind="wrong_type"}
        values: 0+60x30
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryServerErrors
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: critical, kind: locator }
            exp_annotations:
              summary: Clients of bad keep getting locator errors.
              description: Run keyferry check. docs/reference/errors.md explains each error.

  - interval: 1m
    input_series:
      - series: keyferry_failovers_total{job="keyferry",instance="bad",bucket="b"}
        values: 0+1x30
      - series: keyferry_failovers_total{job="keyferry",instance="good",bucket="b"}
        values: 0x10 1x20
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryFailoverFlapping
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: warning, bucket: b }
            exp_annotations:
              summary: b keeps changing its master.
              description: Look for slow commands, or raise Sentinel's down-after-milliseconds.

  - interval: 1m
    input_series:
      - series: keyferry_command_duration_seconds_bucket{job="keyferry",instance="bad",le="0.1"}
        values: 0+90x30
      - series: keyferry_command_duration_seconds_bucket{job="keyferry",instance="good",le="0.1"}
        values: 0+100x30
      - series: keyferry_command_duration_seconds_bucket{job="keyferry",instance="bad",le="1"}
        values: 0+100x30
      - series: keyferry_command_duration_seconds_bucket{job="keyferry",instance="good",le="1"}
        values: 0+100x30
      - series: keyferry_command_duration_seconds_bucket{job="keyferry",instance="bad",le="+Inf"}
        values: 0+100x30
      - series: keyferry_command_duration_seconds_bucket{job="keyferry",instance="good",le="+Inf"}
        values: 0+100x30
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferrySlowCommands
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: warning }
            exp_annotations:
              summary: More than 1% of commands on bad take over 100 ms.
              description: Compare the event-loop lag and the locator's latency with Redis's SLOWLOG.

  - interval: 1m
    input_series:
      - series: keyferry_event_loop_lag_seconds{job="keyferry",instance="bad"}
        values: 0.8x30
      - series: keyferry_event_loop_lag_seconds{job="keyferry",instance="good"}
        values: 0.01x30
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryStalling
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: warning }
            exp_annotations:
              summary: bad keeps stalling for over half a second.
              description: Give it more processor time or more workers.

  - interval: 1m
    input_series:
      - series: keyferry_clients{job="keyferry",instance="bad"}
        values: 95x30
      - series: keyferry_clients{job="keyferry",instance="good"}
        values: 50x30
      - series: keyferry_max_clients{job="keyferry",instance="bad"}
        values: 100x30
      - series: keyferry_max_clients{job="keyferry",instance="good"}
        values: 100x30
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryClientsNearLimit
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: warning }
            exp_annotations:
              summary: bad is near max-clients.
              description: Look for clients that leak connections, or raise max-clients.

  - interval: 1m
    input_series:
      - series: keyferry_start_time_seconds{job="keyferry",instance="bad"}
        values: 0+60x30
      - series: keyferry_start_time_seconds{job="keyferry",instance="good"}
        values: 0x10 600x20
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryRestarting
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: warning }
            exp_annotations:
              summary: bad or its workers keep restarting.
              description: See its log, and whether it runs out of memory.

  - interval: 1m
    input_series:
      - series: keyferry_fallback_backlog_entries{job="keyferry",instance="bad"}
        values: 3x30
      - series: keyferry_fallback_backlog_entries{job="keyferry",instance="good"}
        values: 0x30
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryFallbackBacklog
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: warning }
            exp_annotations:
              summary: bad holds writes that Redis does not have yet.
              description: Bring the bucket back, and keep this proxy and its fallback-dir until they are replayed.

  - interval: 1m
    input_series:
      - series: keyferry_locator_evicting{job="keyferry",instance="bad"}
        values: 1x30
      - series: keyferry_locator_evicting{job="keyferry",instance="good"}
        values: 0x30
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryLocatorEvicting
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: critical }
            exp_annotations:
              summary: The locator of bad is evicting, so new keys are refused.
              description: Set its maxmemory-policy to noeviction, and raise its maxmemory.

  - interval: 1m
    input_series:
      - series: keyferry_locator_may_evict{job="keyferry",instance="bad"}
        values: 1x30
      - series: keyferry_locator_evicting{job="keyferry",instance="bad"}
        values: 0x30
      - series: keyferry_locator_may_evict{job="keyferry",instance="good"}
        values: 0x30
      - series: keyferry_locator_may_evict{job="keyferry",instance="evicting"}
        values: 1x30
      - series: keyferry_locator_evicting{job="keyferry",instance="evicting"}
        values: 1x30
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryLocatorMayEvict
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: warning }
            exp_annotations:
              summary: The locator of bad will evict locations when it is full.
              description: Set its maxmemory-policy to noeviction.

  - interval: 1m
    input_series:
      - series: keyferry_locator_in_doubt{job="keyferry",instance="bad",cause="locator-loss"}
        values: 1x30
      - series: keyferry_locator_in_doubt{job="keyferry",instance="good",cause="locator-loss"}
        values: 0x16 1x14
      - series: keyferry_locator_in_doubt{job="keyferry",instance="good",cause="script"}
        values: 1x30
      - series: keyferry_locator_in_doubt{job="keyferry",instance="good",cause="older-proxy"}
        values: 1x30
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryLocatorInDoubt
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: warning, cause: locator-loss }
            exp_annotations:
              summary: The locator of bad is in doubt (locator-loss).
              description: Answers are right, but lookups ask the buckets too. keyferry status says why, and how far the repair is.

  - interval: 1m
    input_series:
      - series: keyferry_repair_running{job="keyferry",instance="bad"}
        values: 1x30
      - series: keyferry_repair_scanned_keys{job="keyferry",instance="bad"}
        values: 0+10x30
      - series: keyferry_repair_expected_keys{job="keyferry",instance="bad"}
        values: 1000x30
      - series: keyferry_repair_running{job="keyferry",instance="good"}
        values: 0x30
      - series: keyferry_repair_scanned_keys{job="keyferry",instance="good"}
        values: 0x30
      - series: keyferry_repair_expected_keys{job="keyferry",instance="good"}
        values: 0x30
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryRepairRunning
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: info }
            exp_annotations:
              summary: The locator of bad is being repaired, and 19% is done.
              description: This needs no action. keyferry status says why, and on which proxy.

  - interval: 1m
    input_series:
      - series: keyferry_locator_in_doubt{job="keyferry",instance="bad",cause="sample"}
        values: 1x30
      - series: keyferry_repair_scanned_keys{job="keyferry",instance="bad"}
        values: 500x30
      - series: keyferry_locator_in_doubt{job="keyferry",instance="good",cause="sample"}
        values: 1x30
      - series: keyferry_repair_scanned_keys{job="keyferry",instance="good"}
        values: 0+10x30
      - series: keyferry_locator_in_doubt{job="keyferry",instance="lasting",cause="script"}
        values: 1x30
      - series: keyferry_locator_in_doubt{job="keyferry",instance="lasting",cause="older-proxy"}
        values: 1x30
      - series: keyferry_repair_scanned_keys{job="keyferry",instance="lasting"}
        values: 0x30
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryRepairStuck
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: warning }
            exp_annotations:
              summary: The locator of bad needs a repair, and none is advancing.
              description: Run keyferry check, and look in the proxies' logs for what stops the repair.

  - interval: 1m
    input_series:
      - series: keyferry_forked_keys{job="keyferry",instance="bad"}
        values: 2x30
      - series: keyferry_forked_keys{job="keyferry",instance="good"}
        values: 0x30
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryForkedKeys
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: warning }
            exp_annotations:
              summary: bad knows of keys that are in two buckets.
              description: keyferry status lists them, and keyferry adopt --prefer chooses the copies to keep.

  - interval: 1m
    input_series:
      - series: keyferry_script_records{job="keyferry",instance="bad",certainty="known"}
        values: 1x30
      - series: keyferry_script_records{job="keyferry",instance="good",certainty="known"}
        values: 0x30
      - series: keyferry_script_records{job="keyferry",instance="good",certainty="suspected"}
        values: 1x30
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryUndeclaredKeys
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: info, certainty: known }
            exp_annotations:
              summary: Scripts behind bad use keys that they do not declare.
              description: keyferry status names the keys, and the keep-together rule that would join them.

  - interval: 1m
    input_series:
      - series: keyferry_cross_bucket_moves_total{job="keyferry",instance="bad"}
        values: 0+600x30
      - series: keyferry_cross_bucket_moves_total{job="keyferry",instance="good"}
        values: 0+6x30
    alert_rule_test:
      - eval_time: 19m
        alertname: KeyferryCrossBucketMoves
        exp_alerts:
          - exp_labels: { job: keyferry, instance: bad, severity: info }
            exp_annotations:
              summary: bad keeps moving keys between buckets for its clients' commands.
              description: keyferry status names the keys, and the keep-together rule that would end that.

# Add this file to rule_files, and scrape http-addr in a job named keyferry.
groups:
  - name: keyferry
    rules:
      - alert: KeyferryDown
        expr: up{job="keyferry"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          description: See the proxy's log, and that http-addr is set.

      - alert: KeyferryBucketDown
        expr: keyferry_bucket_up == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has no master for {{ $labels.bucket }}."
          description: Run keyferry check from that machine.

      - alert: KeyferryServerErrors
        expr: rate(keyferry_errors_total{kind=~"unavailable|outcome_unknown|locator|out_of_memory|internal"}[2m]) > 0.1
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "Clients of {{ $labels.instance }} keep getting {{ $labels.kind }} errors."
          description: Run keyferry check. docs/reference/errors.md explains each error.

      - alert: KeyferryFailoverFlapping
        expr: increase(keyferry_failovers_total[15m]) > 2.5
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.bucket }} keeps changing its master."
          description: Look for slow commands, or raise Sentinel's down-after-milliseconds.

      - alert: KeyferrySlowCommands
        expr: histogram_quantile(0.99, sum without (kind) (rate(keyferry_command_duration_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "More than 1% of commands on {{ $labels.instance }} take over 100 ms."
          description: Compare the event-loop lag and the locator's latency with Redis's SLOWLOG.

      - alert: KeyferryStalling
        expr: keyferry_event_loop_lag_seconds > 0.5
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} keeps stalling for over half a second."
          description: Give it more processor time or more workers.

      - alert: KeyferryClientsNearLimit
        expr: keyferry_clients / keyferry_max_clients > 0.9
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is near max-clients."
          description: Look for clients that leak connections, or raise max-clients.

      - alert: KeyferryRestarting
        expr: changes(keyferry_start_time_seconds[15m]) > 2 or increase(keyferry_worker_restarts_total[15m]) > 2.5
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} or its workers keep restarting."
          description: See its log, and whether it runs out of memory.

      - alert: KeyferryFallbackBacklog
        expr: keyferry_fallback_backlog_entries > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} holds writes that Redis does not have yet."
          description: Bring the bucket back, and keep this proxy and its fallback-dir until they are replayed.

      - alert: KeyferryLocatorEvicting
        expr: keyferry_locator_evicting == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The locator of {{ $labels.instance }} is evicting, so new keys are refused."
          description: Set its maxmemory-policy to noeviction, and raise its maxmemory.

      - alert: KeyferryLocatorMayEvict
        expr: keyferry_locator_may_evict == 1 unless keyferry_locator_evicting == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The locator of {{ $labels.instance }} will evict locations when it is full."
          description: Set its maxmemory-policy to noeviction.

      - alert: KeyferryLocatorInDoubt
        expr: keyferry_locator_in_doubt{cause!~"script|older-proxy|fork"} == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The locator of {{ $labels.instance }} is in doubt ({{ $labels.cause }})."
          description: Answers are right, but lookups ask the buckets too. keyferry status says why, and how far the repair is.

      - alert: KeyferryRepairRunning
        expr: keyferry_repair_scanned_keys / (keyferry_repair_expected_keys > 0) and keyferry_repair_running == 1
        for: 1m
        labels:
          severity: info
        annotations:
          summary: "The locator of {{ $labels.instance }} is being repaired, and {{ $value | humanizePercentage }} is done."
          description: This needs no action. keyferry status says why, and on which proxy.

      - alert: KeyferryRepairStuck
        expr: max without (cause) (keyferry_locator_in_doubt{cause!~"script|older-proxy|fork|unlisted-master"}) == 1 and changes(keyferry_repair_scanned_keys[10m]) == 0 unless keyferry_locator_evicting == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The locator of {{ $labels.instance }} needs a repair, and none is advancing."
          description: Run keyferry check, and look in the proxies' logs for what stops the repair.

      - alert: KeyferryForkedKeys
        expr: keyferry_forked_keys > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} knows of keys that are in two buckets."
          description: keyferry status lists them, and keyferry adopt --prefer chooses the copies to keep.

      - alert: KeyferryUndeclaredKeys
        expr: keyferry_script_records{certainty="known"} > 0
        for: 5m
        labels:
          severity: info
        annotations:
          summary: "Scripts behind {{ $labels.instance }} use keys that they do not declare."
          description: keyferry status names the keys, and the keep-together rule that would join them.

      - alert: KeyferryCrossBucketMoves
        expr: rate(keyferry_cross_bucket_moves_total[5m]) > 1
        for: 15m
        labels:
          severity: info
        annotations:
          summary: "{{ $labels.instance }} keeps moving keys between buckets for its clients' commands."
          description: keyferry status names the keys, and the keep-together rule that would end that.

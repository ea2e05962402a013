groups:
  - name: wakeline
    rules:
      - alert: WakelineDown
        expr: up{job="wakeline"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer." }
      - alert: WakelineMemoryNearlyFull
        expr: >
          sum by (instance) (wakeline_memory_bytes{kind=~"fixes|fences|events"})
          / sum by (instance) (wakeline_memory_limit_bytes) > 0.9
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Writes are refused at --max-memory. Set --retain, or raise the limit." }
      - alert: WakelineKafkaNotConsuming
        expr: wakeline_kafka_state{state="consuming"} == 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "No fixes are coming in from Kafka. /v1/status says why." }
      - alert: WakelineKafkaFallingBehind
        expr: wakeline_kafka_lag_records > 100000 and deriv(wakeline_kafka_lag_records[10m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The lag on {{ $labels.topic }} keeps growing." }
      - alert: WakelineKafkaIncident
        expr: increase(wakeline_kafka_incidents_total{kind!="reconnect"}[15m]) > 0
        labels: { severity: warning }
        annotations: { summary: "Kafka: {{ $labels.kind }}. The log has the details." }
      - alert: WakelineRejectingFixes
        expr: >
          sum by (instance) (rate(wakeline_fixes_total{outcome="rejected"}[10m]))
          / sum by (instance) (rate(wakeline_fixes_total{outcome!="late"}[10m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Over 5 % of fixes are rejected; wakeline_fixes_rejected_total says why." }
      - alert: WakelineEventsSlow
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(wakeline_event_delay_seconds_bucket[5m]))) > 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Events take over a second. Look at the sync time and the event-loop delay." }
      - alert: WakelineSubscriberBehind
        expr: wakeline_subscriber_lag_events > 1000000
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "A subscriber is far behind, and its cursor will expire at --max-events." }
      - alert: WakelineSnapshotsFailing
        expr: wakeline_snapshot_age_seconds > 900 and wakeline_log_bytes > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The log is growing with no snapshot to shorten it. Is the disk full?" }
      - alert: WakelineFleetSilent
        expr: >
          sum by (fleet) (rate(wakeline_fleet_fixes_total[15m])) == 0
          and sum by (fleet) (rate(wakeline_fleet_fixes_total[1h] offset 15m)) > 1
        labels: { severity: warning }
        annotations: { summary: "The fleet {{ $labels.fleet }} was busy, and has had no fix for 15 minutes." }
      - alert: WakelineSinkFailing
        expr: max by (sink) (wakeline_sink_failing) > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The sink {{ $labels.sink }} cannot deliver. /v1/sinks says why." }
      - alert: WakelineSinkFallingBehind
        expr: wakeline_sink_lag_events > 100000 and deriv(wakeline_sink_lag_events[10m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          { summary: "The sink {{ $labels.sink }} is ever further behind, and will lose events at --max-events." }
      - alert: WakelineSinkLostEvents
        expr: increase(wakeline_sink_incidents_total[15m]) > 0
        labels: { severity: critical }
        annotations: { summary: "Events were gone before the sink {{ $labels.sink }} had delivered them." }
      - alert: WakelineMqttNotConsuming
        expr: wakeline_mqtt_state{state=~"connecting|paused"} == 1
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "No fixes are coming in from MQTT. /v1/status says why." }
      - alert: WakelineReplicaBehind
        expr: wakeline_replica_lag_seconds > 60
        for: 2m
        labels: { severity: warning }
        annotations:
          { summary: "The replica {{ $labels.instance }} is behind, or has lost its primary. /v1/status says why." }
      - alert: WakelineReplicaMissing
        expr: wakeline_replicas_missing > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "Writes to {{ $labels.instance }} fail for want of a synchronous replica." }
      - alert: WakelineArchiveFailing
        expr: wakeline_archive_failing > 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "The archive cannot be written, so retention waits. /v1/status says why." }
      - alert: WakelineNodeOutOfCluster
        expr: wakeline_cluster_nodes == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} is not in its cluster. /v1/cluster says why." }
      - alert: WakelineClusterShrunk
        expr: max by (job) (wakeline_cluster_nodes) < max by (job) (max_over_time(wakeline_cluster_nodes[1h]))
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The cluster has fewer nodes than it had within the hour." }
      - alert: WakelinePartitionNotReady
        expr: wakeline_cluster_partition_ready == 0
        for: 10m
        labels: { severity: critical }
        annotations:
          { summary: "Queries are unavailable until {{ $labels.topic }}/{{ $labels.partition }} has caught up." }

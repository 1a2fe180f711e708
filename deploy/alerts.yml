groups:
  - name: sublet
    rules:
      - alert: SubletQueueInTrouble
        expr: sublet_ready == 0 or sublet_problems > 0
        for: 5m
        annotations:
          summary: "{{ $labels.queue }} has a fault on {{ $labels.instance }}. Run: sublet explain {{ $labels.queue }}"
      - alert: SubletNoWorkers
        # A parked message waits behind another, which counts unless it is scheduled.
        expr: sum by (queue) (sublet_backlog) > sum by (queue) (sublet_messages{state=~"scheduled|parked"}) and sum by (queue) (sublet_workers) == 0 and max by (queue) (sublet_paused) == 0
        for: 10m
        annotations:
          summary: "{{ $labels.queue }} has a backlog and no workers"
      - alert: SubletOldMessage
        expr: max by (queue) (sublet_oldest_age_seconds) > 3600
        for: 5m
        annotations:
          summary: "{{ $labels.queue }} has a message that is over an hour old. Run: sublet explain {{ $labels.queue }}"
      - alert: SubletBufferFull
        expr: max by (queue) (sublet_buffer_full) == 1
        for: 15m
        annotations:
          summary: "Open messages fill the memory budget, so new ones of {{ $labels.queue }} are not read. Run: sublet explain {{ $labels.queue }}"
      - alert: SubletRetentionNear
        expr: min by (queue) (sublet_retention_left_seconds) < 86400
        for: 1m
        annotations:
          summary: "Kafka's retention can remove unfinished messages of {{ $labels.queue }} in {{ $value | humanizeDuration }}. Run: sublet explain {{ $labels.queue }}"
      - alert: SubletCopiesFailing
        expr: max by (queue) (sublet_copies_failing) == 1
        for: 5m
        annotations:
          summary: "Waiting messages of {{ $labels.queue }} cannot be copied to the state topic, so retention can remove them. Run: sublet queues"
      - alert: SubletCheckpointFilling
        expr: max by (queue) (sublet_checkpoint_use_ratio) > 0.9
        for: 10m
        annotations:
          summary: "A partition of {{ $labels.queue }} has a full checkpoint and cannot spill to the state topic, so new messages stop starting"
      - alert: SubletStateLost
        expr: sum by (queue) (increase(sublet_states_lost_total[15m])) > 0
        annotations:
          summary: "A partition of {{ $labels.queue }} lost its records in the state topic, and repeats finished messages"
      - alert: SubletOutageBrake
        expr: max by (queue) (sublet_outage_brake) == 1
        for: 5m
        annotations:
          summary: "Nearly every job of {{ $labels.queue }} is failing"
      - alert: SubletDeadLetters
        expr: sum by (queue) (increase(sublet_outcomes_total{outcome="dead_lettered"}[15m])) > 0
        annotations:
          summary: "{{ $labels.queue }} has new dead letters. Run: sublet dlq list {{ $labels.queue }}"
      - alert: SubletMessagesMissed
        expr: sum by (queue) (increase(sublet_outcomes_total{outcome="missed"}[15m])) > 0
        annotations:
          summary: "Kafka removed messages of {{ $labels.queue }} before they were finished"
      - alert: SubletQueueRestarted
        expr: sum by (queue) (increase(sublet_queue_restarts_total[15m])) > 0
        annotations:
          summary: "A fault in Sublet restarted {{ $labels.queue }}. The server's log has the error."

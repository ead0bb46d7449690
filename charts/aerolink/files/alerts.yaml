# A Prometheus rules file. docs/monitoring.md says what to do about each alert.
# The rules expect the target labels that the chart's PodMonitor gives: job="aerolink", component and node.
groups:
  - name: aerolink
    rules:
      - alert: AerolinkTargetDown
        expr: up{job="aerolink"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Prometheus cannot scrape the {{ $labels.component }} on {{ $labels.node }}.
          description: Its other alerts are silent meanwhile. Check the pod, and that its monitoring port is open.

      - alert: AerolinkProcessNotReady
        expr: aerolink_ready == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.component }} on {{ $labels.node }} is not ready.
          description: Its /readyz gives the cause.

      - alert: AerolinkNoLeader
        expr: absent(aerolink_operator_leader == 1)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: No Aerolink operator is the leader.
          description: Traffic flows, but no node can join, and the alerts on links, pools and peers are silent.

      - alert: AerolinkReconcileFailing
        expr: sum by (controller) (rate(aerolink_operator_reconciles_total{result="error"}[10m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The operator's {{ $labels.controller }} controller keeps failing.
          description: The operator logs the cause as "could not reconcile", when it begins or changes.

      - alert: AerolinkMixedReleases
        expr: count(count by (version) (aerolink_build_info)) > 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: Aerolink's pods have been of different releases for an hour.
          description: An upgrade may have halted at a pod that is not ready.

      - alert: AerolinkLinkNotReady
        expr: max by (link) (aerolink_link_ready) == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: AeroLink {{ $labels.link }} is not ready.
          description: kubectl get aerolink {{ $labels.link }} -o wide gives the cause.

      - alert: AerolinkNodeCannotAttach
        expr: max by (link, node) (aerolink_agent_link_ready) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Node {{ $labels.node }} cannot attach pods to link {{ $labels.link }}.
          description: aeroctl doctor gives the cause.

      - alert: AerolinkNoServerReachable
        expr: max by (link, node) (aerolink_servers_reachable) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Node {{ $labels.node }} reaches no Server of link {{ $labels.link }}.
          description: Direct flows go on, but new pods and new destinations fail. Run aeroctl doctor.

      - alert: AerolinkBgpSessionDown
        expr: aerolink_bgp_sessions < aerolink_bgp_neighbors
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.component }} of link {{ $labels.link }} on {{ $labels.node }} lacks a BGP session.
          description: Check that the Servers reach the Relays' TCP port.

      - alert: AerolinkClockSkew
        expr: max by (node) (aerolink_clock_offset_seconds) > 15
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The clock of node {{ $labels.node }} is over 15 s from a Server's.
          description: From 30 s, signed messages are refused.

      - alert: AerolinkPoolNearlyFull
        expr: max by (link, family, pool) (aerolink_pool_available / aerolink_pool_capacity) < 0.1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Under a tenth of pool {{ $labels.pool }} is free.
          description: Add an {{ $labels.family }} AeroPrefix to link {{ $labels.link }}.

      - alert: AerolinkPoolFull
        expr: max by (link, family, pool) (aerolink_pool_available) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Pool {{ $labels.pool }} is full, so new pods cannot start.
          description: Add an {{ $labels.family }} AeroPrefix to link {{ $labels.link }}.

      - alert: AerolinkCniCallsFailing
        expr: |
          sum by (node, method) (rate(aerolink_agent_cni_call_seconds_count{method=~"add|delete", outcome!="ok"}[5m]))
          / sum by (node, method) (rate(aerolink_agent_cni_call_seconds_count[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over a quarter of the CNI {{ $labels.method }} calls on {{ $labels.node }} fail.
          description: The pods' Events give the cause, and the agent logs it as "a CNI call failed".

      - alert: AerolinkCniCallsSlow
        expr: |
          histogram_quantile(0.9,
            sum by (node, le) (rate(aerolink_agent_cni_call_seconds_bucket{method="add", outcome="ok"}[5m]))) > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: A tenth of the pods on {{ $labels.node }} wait over a second for their network.
          description: Check the API server's latency, and the Servers' CPU.

      - alert: AerolinkPolicyNotApplied
        expr: max by (node) ((aerolink_policy_in_sync == 0) or (aerolink_policy_failed_interfaces > 0))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Node {{ $labels.node }} has not applied every NetworkPolicy.
          description: Its pods have older rules, or are closed. The agent's log and the pods' Events give the cause.

      - alert: AerolinkPacketsDropped
        expr: |
          sum by (link, node, reason) (rate(aerolink_drops_total{
            reason=~"limit|kernel_refused|loop|fragment_timeout|bad_checksum|bad_signature|no_session"}[5m])) > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Node {{ $labels.node }} keeps dropping packets of link {{ $labels.link }} as {{ $labels.reason }}.
          description: aeroctl drops shows them.

      - alert: AerolinkPeerDown
        expr: max by (link, peer) (aerolink_peer_ready) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: AeroPeer {{ $labels.peer }} is not ready.
          description: kubectl get aeropeer {{ $labels.peer }} -o wide gives the cause.

      - alert: AerolinkTunnelDown
        expr: max by (link, tunnel) (aerolink_tunnel_ready) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: AeroTunnel {{ $labels.tunnel }} is not ready.
          description: kubectl get aerotunnel {{ $labels.tunnel }} -o wide gives the cause.

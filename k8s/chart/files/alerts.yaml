groups:
  - name: safenom
    rules:
      - alert: SafeNomViolation
        expr: sum by (namespace, policy, reason, action) (increase(safenom_violations_total[5m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "Policy {{ $labels.policy }} was violated: {{ $labels.reason }}, {{ $labels.action }}."
      - alert: SafeNomOrphanCalls
        expr: sum by (namespace, api) (rate(safenom_orphan_calls_total[5m])) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Calls of {{ $labels.api }} go unchecked: a service drops its trace context."
      - alert: SafeNomUnverifiable
        expr: |
          sum by (policy) (rate(safenom_executions_total{verdict="unverifiable"}[5m]))
            / sum by (policy) (rate(safenom_executions_total[5m])) > 0.05
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Over 5% of the executions of {{ $labels.policy }} cannot be verified."
      - alert: SafeNomReloadFailed
        expr: sum by (namespace) (increase(safenom_policy_reloads_total{result="error"}[15m])) > 0
        labels:
          severity: critical
        annotations:
          summary: "Changed policies or keys do not load, and new Pods will not start with them."
      - alert: SafeNomAtLimit
        expr: sum by (namespace, limit) (increase(safenom_limit_refusals_total[5m])) > 0
        labels:
          severity: warning
        annotations:
          summary: "A sidecar refuses requests at its limit of {{ $labels.limit }}."

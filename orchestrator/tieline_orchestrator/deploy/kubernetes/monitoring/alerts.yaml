# The waits are longer than a restart takes, so that updating the areas in turn raises no alert.
groups:
  - name: tieline
    rules:
      - alert: TielineDown
        expr: up{job="tieline"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} in {{ $labels.namespace }} does not answer."
      - alert: TielineNoTargets
        expr: absent(up{job="tieline"})
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Prometheus finds no area. Check that it may list Services.
      - alert: TielineEstimateStale
        expr: tieline_estimate_fresh == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} in {{ $labels.namespace }} has no fresh estimate. Check the feeds."
      - alert: TielineEstimateDegraded
        expr: tieline_missing_areas + tieline_areas_without_readings > 0 or tieline_unjoined_borders > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} in {{ $labels.namespace }} estimates without some area's readings, or some border."
      - alert: TielineEstimateFailed
        expr: >-
          sum without (health) (rate(tieline_estimates_total{health="failed"}[5m]))
          / sum without (health) (rate(tieline_estimates_total[5m])) > 0.05
        labels: {severity: critical}
        annotations:
          summary: "Estimates of {{ $labels.instance }} in {{ $labels.namespace }} do not converge. Its log says why."
      # Clean readings are doubtful in one frame of a hundred, and a misfit in one of a million.
      - alert: TielineChiSquareFailed
        expr: >-
          sum without (verdict) (rate(tieline_verdicts_total{verdict="misfit"}[5m]))
          / sum without (verdict) (rate(tieline_verdicts_total[5m])) > 0.05
          or sum without (verdict) (rate(tieline_verdicts_total{verdict=~"doubtful|misfit"}[5m]))
          / sum without (verdict) (rate(tieline_verdicts_total[5m])) > 0.5
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The readings that {{ $labels.instance }} in {{ $labels.namespace }} estimates from do not fit the model."
      - alert: TielineStoreErrors
        expr: increase(tieline_store_errors_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} in {{ $labels.namespace }} cannot store its estimates. Check its volume."
      - alert: TielineCollectorCutOff
        expr: tieline_collector_area_fresh == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The collector in {{ $labels.namespace }} has nothing fresh from area {{ $labels.area }}."

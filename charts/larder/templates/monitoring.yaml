{{- $monitoring := .Values.monitoring }}
{{- if $monitoring.podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "larder.monitoringMetadata" (list . "operator" $monitoring.podMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "larder.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "larder.monitoringMetadata" (list . "sidecars" $monitoring.podMonitor.labels) | nindent 2 }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchExpressions:
      - {key: larder.dev/cache, operator: Exists}
  podMetricsEndpoints:
    - port: larder-metrics
      relabelings:
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_label_larder_dev_cache], targetLabel: cache}
{{- end }}
{{- if $monitoring.alerts.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "larder.monitoringMetadata" (list . "alerts" $monitoring.alerts.labels) | nindent 2 }}
spec:
  {{- .Files.Get "monitoring/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "larder.monitoringMetadata" (list . "dashboard" $monitoring.dashboard.labels) | nindent 2 }}
data:
  larder.json: {{ .Files.Get "monitoring/dashboard.json" | quote }}
{{- end }}

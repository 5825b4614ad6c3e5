{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "larder.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "larder.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    # No selector can name the API server.
    - ports: [{port: webhook}]
    # From any pod, since one that has lost its label must still learn that it has left its cache.
    - ports: [{port: stream}]
      from: [{namespaceSelector: {}}]
    {{- with .Values.networkPolicy.metricsFrom }}
    - ports: [{port: metrics}]
      from: {{ toJson . }}
    {{- end }}
{{- end }}

{{- define "larder.name" -}}
{{ ternary .Release.Name (printf "%s-larder" .Release.Name) (contains "larder" .Release.Name) | trunc 50 | trimSuffix "-" }}
{{- end }}

{{- define "larder.selector" -}}
app.kubernetes.io/name: larder
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "larder.labels" -}}
{{ include "larder.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "larder.clusterMetadata" -}}
name: {{ include "larder.name" . }}
labels:
  {{- include "larder.labels" . | nindent 2 }}
{{- end }}

{{- define "larder.metadata" -}}
{{ include "larder.clusterMetadata" . }}
namespace: {{ .Release.Namespace | quote }}
{{- end }}

{{- define "larder.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- /* Takes the context, a suffix for the name, and further labels. */}}
{{- define "larder.monitoringMetadata" -}}
name: {{ include "larder.name" (first .) }}-{{ index . 1 }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- merge (dict) (include "larder.labels" (first .) | fromYaml) (last .) | toYaml | nindent 2 }}
{{- end }}

{{- define "safenom.webhook" -}}
{{ .Release.Name | trunc 50 | trimSuffix "-" }}-webhook
{{- end }}

{{- define "safenom.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "safenom.selector" -}}
app.kubernetes.io/name: safenom
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "safenom.labels" -}}
{{ include "safenom.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* The metadata of the webhook's objects. */}}
{{- define "safenom.metadata" -}}
name: {{ include "safenom.webhook" . }}
namespace: {{ .Release.Namespace | quote }}
labels: {{- include "safenom.labels" . | nindent 2 }}
{{- end }}

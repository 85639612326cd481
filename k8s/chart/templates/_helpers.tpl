{{/*
`helm upgrade --reuse-values` takes the defaults of the old chart, and not of this one. So a value that 0.1 did not
have may be missing, and is read with a fallback, usually by `dig`.
*/}}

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

{{/* Not empty in the one upgrade that replaces 0.1. */}}
{{- define "safenom.isHandover" -}}
{{- $deployment := lookup "apps/v1" "Deployment" .Release.Namespace (include "safenom.webhook" .) }}
{{- if eq (dig "metadata" "labels" "app.kubernetes.io/version" "" $deployment) "0.1.0" }}true{{ end }}
{{- end }}

{{- define "safenom.pullSecrets" -}}
{{- with .Values.image.pullSecrets -}}
imagePullSecrets:
  {{- range . }}
  - name: {{ . | quote }}
  {{- end }}
{{- end }}
{{- end }}

{{/* The Secret with the keys that the user brought, if any. */}}
{{- define "safenom.keySecret" -}}
{{- $own := dig "keySecret" "" .Values.AsMap }}
{{- if and $own .Values.keys }}{{ fail "set keySecret or keys, not both" }}{{ end }}
{{- if .Values.keys }}{{ include "safenom.webhook" . }}-keys{{ else }}{{ $own }}{{ end }}
{{- end }}

{{- define "safenom.tlsSecret" -}}
{{- $own := dig "tlsSecret" "" .Values.webhook }}
{{- if and $own .Values.certManager.enabled }}{{ fail "set webhook.tlsSecret or certManager.enabled, not both" }}{{ end }}
{{- $own | default (print (include "safenom.webhook" .) "-tls") }}
{{- end }}

{{/* The metadata of both webhook configurations. */}}
{{- define "safenom.admissionMetadata" -}}
name: {{ include "safenom.webhook" . }}
labels: {{- include "safenom.labels" . | nindent 2 }}
{{- if .Values.certManager.enabled }}
annotations:
  cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ include "safenom.webhook" . }}
{{- end }}
{{- end }}

{{/* As whom, and where, the controller's program runs. */}}
{{- define "safenom.placement" -}}
serviceAccountName: {{ include "safenom.webhook" . }}
automountServiceAccountToken: true
{{- with .Values.webhook.priorityClassName }}
priorityClassName: {{ . | quote }}
{{- end }}
nodeSelector: {{- merge (dict "kubernetes.io/os" "linux") .Values.webhook.nodeSelector | toYaml | nindent 2 }}
tolerations: {{- toYaml .Values.webhook.tolerations | nindent 2 }}
{{ include "safenom.pullSecrets" . }}
{{- end }}

{{- define "safenom.securityContext" -}}
runAsUser: 16006
runAsGroup: 16006
runAsNonRoot: true
readOnlyRootFilesystem: true
allowPrivilegeEscalation: false
capabilities: {drop: [ALL]}
seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- /* A Pod can mount only what is in its own namespace, so each gets a copy. */}}
{{- $namespaces := prepend .Values.namespaces .Release.Namespace }}
{{- range (lookup "v1" "Namespace" "" "").items }}
{{- if and (eq (dig "metadata" "labels" "safenom.io/inject" "" .) "enabled") (not .metadata.deletionTimestamp) }}
{{- $namespaces = append $namespaces .metadata.name }}
{{- end }}
{{- end }}

{{- $keys := dig "data" "keys" (randBytes 32 | sha256sum | b64enc) (lookup "v1" "Secret" .Release.Namespace "safenom-keys") }}
{{- if .Values.keys }}
{{- $keys = join "\n" .Values.keys | b64enc }}
{{- end }}

{{- range uniq $namespaces }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: safenom-policies
  namespace: {{ . | quote }}
  labels: {{- include "safenom.labels" $ | nindent 4 }}
data: {{- $.Values.policies | default (dict "none.snom" "# No policy yet.\n") | toYaml | nindent 2 }}
---
apiVersion: v1
kind: Secret
metadata:
  name: safenom-keys
  namespace: {{ . | quote }}
  labels: {{- include "safenom.labels" $ | nindent 4 }}
data:
  keys: {{ $keys | quote }}
{{- end }}

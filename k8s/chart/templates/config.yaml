{{- $values := .Values.AsMap }}
{{- $cni := dig "cni" "enabled" false $values }}
{{- if and $cni (not .Values.sidecar.native) }}
{{- fail "cni.enabled needs sidecar.native, since the plugin also redirects what init containers do" }}
{{- end }}

{{- $defaults := dict }}
{{- range $name, $value := .Values.sidecar.defaults }}
{{- $_ := set $defaults $name (kindIs "string" $value | ternary $value (toJson $value)) }}
{{- end }}

{{- $config := dict
  "image" (include "safenom.image" .)
  "imagePullPolicy" .Values.image.pullPolicy
  "pullSecrets" (.Values.image.pullSecrets | default list)
  "mode" .Values.sidecar.mode
  "native" .Values.sidecar.native
  "cni" $cni
  "defaults" $defaults
  "extraArgs" (.Values.sidecar.extraArgs | default list)
  "outside" (dig "outside" "auto" .Values.sidecar)
  "clusterNetworks" (dig "clusterNetworks" list $values)
  "namespaces" (.Values.namespaces | default list)
  "anyNamespace" (kindIs "bool" .Values.anyNamespace | ternary .Values.anyNamespace nil)
  "keySecret" (include "safenom.keySecret" . | default nil)
  "keysAreValues" (not (empty .Values.keys))
}}

{{- if dig "mtls" "enabled" false $values }}
{{- if eq (empty .Values.mtls.secretName) (empty .Values.mtls.csi) }}
{{- fail "set one of mtls.secretName and mtls.csi, to say where each Pod's certificate comes from" }}
{{- end }}
{{- $_ := set $config "mutualTls" (dict
  "secretName" (.Values.mtls.secretName | default "")
  "csi" (empty .Values.mtls.csi | ternary nil (merge (dict "readOnly" true) (.Values.mtls.csi | default dict)))
  "strict" (eq (dig "ingress" "permissive" .Values.mtls) "strict")
  "to" (.Values.mtls.to | default list)
) }}
{{- end }}
# The controller watches this, so a change needs no new replicas.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "safenom.metadata" . | nindent 2 }}
    app.kubernetes.io/component: config
data:
  config.json: {{ toJson $config | quote }}
  {{- range $name, $text := .Values.policies }}
  {{ toJson $name }}: {{ toJson $text }}
  {{- end }}
{{- if .Values.keys }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "safenom.keySecret" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "safenom.labels" . | nindent 4 }}
data:
  keys: {{ join "\n" .Values.keys | b64enc | quote }}
{{- end }}

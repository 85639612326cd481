{{- $name := include "safenom.webhook" . }}
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "safenom.metadata" . | nindent 2 }}
automountServiceAccountToken: false
---
# docs/kubernetes.md says what each rule is for.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}
  labels: {{- include "safenom.labels" . | nindent 4 }}
rules:
  - apiGroups: [safenom.io]
    resources: [policies]
    verbs: [list, watch]
  - apiGroups: [safenom.io]
    resources: [policies/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [safenom-policies]
    verbs: [list, watch, create, patch, update, delete]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [safenom-keys]
    verbs: [list, watch, create, patch, update, delete]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch]
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [services, nodes]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [limitranges]
    verbs: [list]
  - apiGroups: [networking.k8s.io]
    resources: [servicecidrs]
    verbs: [list, watch]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations, validatingwebhookconfigurations]
    resourceNames: [{{ $name }}]
    verbs: [list, watch{{ if not .Values.certManager.enabled }}, update{{ end }}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "safenom.metadata" . | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [{{ $name }}]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ include "safenom.keySecret" . | default "safenom-keys" | quote }}]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ include "safenom.tlsSecret" . | quote }}]
    {{- if or .Values.certManager.enabled (dig "tlsSecret" "" .Values.webhook) }}
    verbs: [list, watch]
    {{- else }}
    verbs: [list, watch, create, patch, update]
    {{- end }}
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ $name }}]
    verbs: [get, create, patch, update]
{{- range list "ClusterRole" "Role" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ . }}Binding
metadata:
  name: {{ $name }}
  {{- if eq . "Role" }}
  namespace: {{ $.Release.Namespace | quote }}
  {{- end }}
  labels: {{- include "safenom.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ . }}, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ $.Release.Namespace | quote }}}
{{- end }}

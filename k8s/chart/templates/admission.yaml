{{- $name := include "safenom.webhook" . }}
{{- $host := printf "%s.%s.svc" $name .Release.Namespace }}
{{- /* The certificate is made in this file, since its CA has to go into the configuration too. */}}
{{- $tls := dict }}
{{- if not .Values.certManager.enabled }}
{{- $tls = dig "data" dict (lookup "v1" "Secret" .Release.Namespace (print $name "-tls")) }}
{{- if not (hasKey $tls "ca.crt") }}
{{- $ca := genCA "safenom-webhook-ca" 3650 }}
{{- $cert := genSignedCert "safenom-webhook" nil (list $host) 3650 $ca }}
{{- $tls = dict "ca.crt" (b64enc $ca.Cert) "tls.crt" (b64enc $cert.Cert) "tls.key" (b64enc $cert.Key) }}
{{- end }}
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}-tls
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "safenom.labels" . | nindent 4 }}
type: kubernetes.io/tls
data: {{- toYaml $tls | nindent 2 }}
---
{{- end }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ $name }}
  labels: {{- include "safenom.labels" . | nindent 4 }}
  {{- if .Values.certManager.enabled }}
  annotations:
    cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ $name }}
  {{- end }}
webhooks:
{{- /* Selectors cannot say "or", so there is one entry for each way of opting in. */}}
{{- range list "namespace" "pod" }}
  - name: {{ . }}.inject.safenom.io
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: {{ $.Values.webhook.failurePolicy }}
    timeoutSeconds: {{ $.Values.webhook.timeoutSeconds }}
    clientConfig:
      service:
        name: {{ $name }}
        namespace: {{ $.Release.Namespace | quote }}
        path: /inject
        port: 443
      {{- with get $tls "ca.crt" }}
      caBundle: {{ . }}
      {{- end }}
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        operations: [CREATE]
        resources: [pods]
        scope: Namespaced
    namespaceSelector:
      matchExpressions:
        - {key: kubernetes.io/metadata.name, operator: NotIn, values: [kube-system, {{ $.Release.Namespace | quote }}]}
      {{- if eq . "namespace" }}
        - {key: safenom.io/inject, operator: In, values: [enabled]}
      {{- else }}
        - {key: safenom.io/inject, operator: NotIn, values: [enabled, disabled]}
      {{- end }}
    objectSelector:
      matchExpressions:
        - {key: safenom.io/inject, operator: NotIn, values: [disabled]}
      {{- if eq . "pod" }}
        - {key: safenom.io/inject, operator: Exists}
      {{- end }}
{{- end }}

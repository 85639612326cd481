{{- $name := include "safenom.webhook" . }}
{{- /*
The controller fills in caBundle. But 0.1 stated it, so Helm would now take it out, and no Pod could be made until the
controller has started. So it stays stated for as long as the certificate is the one that 0.1 made.
*/}}
{{- $tls := lookup "v1" "Secret" .Release.Namespace (include "safenom.tlsSecret" .) }}
{{- $formerCa := "" }}
{{- if and (eq (dig "metadata" "labels" "app.kubernetes.io/managed-by" "" $tls) "Helm") (eq $tls.metadata.name (print $name "-tls")) (not .Values.certManager.enabled) }}
{{- $present := lookup "admissionregistration.k8s.io/v1" "MutatingWebhookConfiguration" "" $name }}
{{- range dig "webhooks" list $present }}
{{- $formerCa = .clientConfig.caBundle }}
{{- end }}
{{- end }}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata: {{- include "safenom.admissionMetadata" . | nindent 2 }}
webhooks:
{{- /* Selectors cannot say "or", so there is one entry for each way of opting in. */}}
{{- range list "namespace" "pod" }}
  - name: {{ . }}.inject.safenom.io
    admissionReviewVersions: [v1]
    # It gives the Pod's namespace its copy of the policies and keys.
    sideEffects: NoneOnDryRun
    reinvocationPolicy: IfNeeded
    failurePolicy: {{ $.Values.webhook.failurePolicy }}
    timeoutSeconds: {{ $.Values.webhook.timeoutSeconds }}
    clientConfig:
      service:
        name: {{ $name }}
        namespace: {{ $.Release.Namespace | quote }}
        path: /inject
        port: 443
      {{- with $formerCa }}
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
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata: {{- include "safenom.admissionMetadata" . | nindent 2 }}
webhooks:
{{- $service := dict "name" $name "namespace" .Release.Namespace "path" "/validate" "port" 444 }}
  - name: policies.safenom.io
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Fail
    timeoutSeconds: 30
    clientConfig:
      service: {{- toYaml $service | nindent 8 }}
    rules:
      - apiGroups: [safenom.io]
        apiVersions: [v1alpha1]
        operations: [CREATE, UPDATE, DELETE]
        resources: [policies]
  # This makes an upgrade with wrong values fail. It must not stand in the way of one that mends the controller.
  - name: values.safenom.io
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Ignore
    timeoutSeconds: 30
    clientConfig:
      service: {{- toYaml $service | nindent 8 }}
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        operations: [UPDATE]
        resources: [configmaps]
    namespaceSelector:
      matchLabels:
        kubernetes.io/metadata.name: {{ .Release.Namespace | quote }}
    objectSelector:
      matchLabels:
        {{- include "safenom.selector" . | nindent 8 }}
        app.kubernetes.io/component: config
  # A namespace's mode reaches running Pods, so a typo in it is refused.
  - name: namespaces.safenom.io
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Ignore
    timeoutSeconds: 5
    clientConfig:
      service: {{- toYaml $service | nindent 8 }}
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        operations: [UPDATE]
        resources: [namespaces]
    objectSelector:
      matchExpressions:
        - {key: safenom.io/inject, operator: Exists}

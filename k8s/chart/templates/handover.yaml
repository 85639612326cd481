{{- /*
Only for the upgrade from 0.1, whose chart owned the key, the webhook's certificate and every namespace's copies. Helm
deletes what a chart no longer has, so they are stated one last time, unchanged but for the annotation that has Helm
keep them. With no cluster to look at, this file is empty.
*/}}
{{- define "safenom.handOver" }}
{{- $annotations := dig "metadata" "annotations" dict .object }}
{{- if eq (get $annotations "meta.helm.sh/release-name") .release }}
{{- $metadata := pick .object.metadata "name" "namespace" "labels" }}
{{- $_ := set $metadata "annotations" (dict "helm.sh/resource-policy" "keep") }}
---
{{ set (pick .object "apiVersion" "kind" "type" "data") "metadata" $metadata | toYaml }}
{{- end }}
{{- end }}

{{- $name := include "safenom.webhook" . }}
{{- if include "safenom.isHandover" . }}
{{- $objects := list (lookup "v1" "Secret" .Release.Namespace (print $name "-tls")) }}
{{- range (lookup "v1" "Namespace" "" "").items }}
{{- if not .metadata.deletionTimestamp }}
{{- $objects = append $objects (lookup "v1" "ConfigMap" .metadata.name "safenom-policies") }}
{{- $objects = append $objects (lookup "v1" "Secret" .metadata.name "safenom-keys") }}
{{- end }}
{{- end }}
{{- range $objects }}
{{- include "safenom.handOver" (dict "object" . "release" $.Release.Name) }}
{{- end }}
---
# The API server keeps its connections to the old webhook, which goes on injecting old sidecars until its last Pod has
# ended. Helm waits for this, so workloads can be restarted as soon as it returns.
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ .Release.Name | trunc 50 | trimSuffix "-" }}-handover
  namespace: {{ .Release.Namespace | quote }}
  annotations:
    helm.sh/hook: post-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 2
  template:
    metadata:
      labels:
        safenom.io/inject: disabled
    spec:
      restartPolicy: Never
      {{- include "safenom.placement" . | nindent 6 }}
      containers:
        - name: wait
          image: {{ include "safenom.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [safenom, await-handover, --namespace={{ .Release.Namespace }}]
          resources: {{- toYaml .Values.webhook.resources | nindent 12 }}
          securityContext: {{- include "safenom.securityContext" . | nindent 12 }}
{{- end }}

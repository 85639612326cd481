{{- if dig "cni" "enabled" false .Values.AsMap }}
{{- $cni := .Values.cni }}
{{- /* Another name than the controller's, whose Service must not select these Pods. */}}
{{- $selector := dict "app.kubernetes.io/name" "safenom-cni" "app.kubernetes.io/instance" .Release.Name }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ .Release.Name | trunc 50 | trimSuffix "-" }}-cni
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "safenom.labels" . | nindent 4 }}
spec:
  selector:
    matchLabels: {{- toYaml $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- toYaml $selector | nindent 8 }}
        safenom.io/inject: disabled
    spec:
      # It never calls the API server.
      automountServiceAccountToken: false
      # So that it can start, and mend the chain of plugins, while that chain is broken.
      hostNetwork: true
      {{- with dig "priorityClassName" "system-node-critical" $cni }}
      priorityClassName: {{ . | quote }}
      {{- end }}
      nodeSelector: {kubernetes.io/os: linux}
      tolerations:
        - operator: Exists
      {{- include "safenom.pullSecrets" . | nindent 6 }}
      containers:
        - name: agent
          image: {{ include "safenom.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [safenom]
          args: [cni-agent, --bin-dir=/host/bin, --conf-dir=/host/conf, --netns-dir=/host/netns]
          resources: {{- dig "resources" dict $cni | toYaml | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            runAsUser: 0
            runAsGroup: 0
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              # To enter a Pod's network namespace and make its rules, and to write to folders that root does not own.
              add: [SYS_ADMIN, NET_ADMIN, NET_RAW, DAC_OVERRIDE]
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: bin, mountPath: /host/bin}
            - {name: conf, mountPath: /host/conf}
            - {name: netns, mountPath: /host/netns, mountPropagation: HostToContainer}
      volumes:
        - name: bin
          hostPath: {path: {{ dig "binDir" "/opt/cni/bin" $cni | quote }}, type: Directory}
        - name: conf
          hostPath: {path: {{ dig "confDir" "/etc/cni/net.d" $cni | quote }}, type: Directory}
        - name: netns
          hostPath: {path: {{ dig "netnsDir" "/var/run/netns" $cni | quote }}, type: DirectoryOrCreate}
{{- end }}

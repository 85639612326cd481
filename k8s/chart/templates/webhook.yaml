{{- $name := include "safenom.webhook" . }}
# It never calls the API server, so it has no role and no token.
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "safenom.metadata" . | nindent 2 }}
automountServiceAccountToken: false
---
apiVersion: v1
kind: Service
metadata: {{- include "safenom.metadata" . | nindent 2 }}
spec:
  selector: {{- include "safenom.selector" . | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: https}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "safenom.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "safenom.selector" . | nindent 6 }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "safenom.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.webhook.replicas }}
  selector:
    matchLabels: {{- include "safenom.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "safenom.labels" . | nindent 8 }}
        safenom.io/inject: disabled
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "16090"
    spec:
      serviceAccountName: {{ $name }}
      automountServiceAccountToken: false
      {{- with .Values.webhook.priorityClassName }}
      priorityClassName: {{ . | quote }}
      {{- end }}
      nodeSelector: {{- merge (dict "kubernetes.io/os" "linux") .Values.webhook.nodeSelector | toYaml | nindent 8 }}
      tolerations: {{- toYaml .Values.webhook.tolerations | nindent 8 }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ . | quote }}
        {{- end }}
      {{- end }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "safenom.selector" . | nindent 14 }}
      containers:
        - name: webhook
          image: {{ include "safenom.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [safenom]
          args:
            - webhook
            - --tls-cert=/etc/safenom/tls/tls.crt
            - --tls-key=/etc/safenom/tls/tls.key
            - --grace=10s
            - --exempt-namespaces=kube-system,{{ .Release.Namespace }}
            - {{ print "--image=" (include "safenom.image" .) | quote }}
            - --image-pull-policy={{ .Values.image.pullPolicy }}
            - --set=mode={{ .Values.sidecar.mode }}
            {{- if not .Values.sidecar.native }}
            - --classic
            {{- end }}
            {{- range $key, $value := .Values.sidecar.defaults }}
            - {{ printf "--set=%s=%v" $key $value | quote }}
            {{- end }}
            {{- range .Values.sidecar.extraArgs }}
            - {{ print "--proxy-arg=" . | quote }}
            {{- end }}
          ports:
            - {name: https, containerPort: 8443}
            - {name: admin, containerPort: 16090}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
          resources: {{- toYaml .Values.webhook.resources | nindent 12 }}
          securityContext:
            runAsUser: 16006
            runAsGroup: 16006
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: tls, mountPath: /etc/safenom/tls, readOnly: true}
      volumes:
        - name: tls
          secret:
            secretName: {{ $name }}-tls

{{- $name := include "safenom.webhook" . }}
{{- $port := dig "port" 8443 .Values.webhook | int }}
apiVersion: v1
kind: Service
metadata: {{- include "safenom.metadata" . | nindent 2 }}
spec:
  selector: {{- include "safenom.selector" . | nindent 4 }}
  ports:
    # Replicas of 0.1 have no port named `controller`. During the upgrade, 443 goes by number, so that they go on
    # injecting. 444 goes by name, since they cannot validate.
    - {name: https, port: 443, targetPort: {{ include "safenom.isHandover" . | empty | ternary "controller" $port }}}
    - {name: validate, port: 444, targetPort: controller}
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
  # For the Service to lead to a new replica, before an old one stops or Helm reports success.
  minReadySeconds: 2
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
      {{- include "safenom.placement" . | nindent 6 }}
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
            - controller
            - --namespace={{ .Release.Namespace }}
            - --name={{ $name }}
            - --listen=0.0.0.0:{{ $port }}
            - --grace=5s
            - --tls-secret={{ include "safenom.tlsSecret" . }}
            {{- if .Values.certManager.enabled }}
            - --tls-from=cert-manager
            {{- else if dig "tlsSecret" "" .Values.webhook }}
            - --tls-from=user
            {{- else }}
            - --tls-lifetime={{ dig "tlsLifetime" "365d" .Values.webhook }}
            {{- end }}
            {{- with include "safenom.keySecret" . }}
            - --keys-from={{ . }}
            {{- end }}
            {{- with dig "keyLifetime" "90d" .Values.AsMap }}
            - --key-lifetime={{ . }}
            {{- end }}
          ports:
            - {name: controller, containerPort: {{ $port }}}
            - {name: admin, containerPort: 16090}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          resources: {{- toYaml .Values.webhook.resources | nindent 12 }}
          securityContext: {{- include "safenom.securityContext" . | nindent 12 }}

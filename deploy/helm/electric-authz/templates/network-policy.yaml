{{- with .Values.networkPolicy }}
{{- if .enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
{{ include "electric-authz.metadata" $ }}
spec:
  podSelector:
    matchLabels: {{ include "electric-authz.labels" $ }}
  policyTypes: [Ingress]
  ingress:
    {{- if $.Values.proxy.kind }}
    - from: {{ toJson .clients }}
      ports: [{port: 8080}]
    {{- else }}
    - from: {{ toJson .proxies }}
      ports: [{port: 9191}, {port: 9192}, {port: 9194}]
    {{- end }}
    {{- with .monitoring }}
    - from: {{ toJson . }}
      ports: [{port: 9193}]
    {{- end }}
{{- end }}
{{- end }}

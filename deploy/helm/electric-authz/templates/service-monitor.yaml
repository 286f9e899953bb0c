{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "electric-authz.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ toJson .Values.serviceMonitor.labels }}
spec:
  selector:
    matchLabels: {{ include "electric-authz.labels" . }}
  endpoints:
    - {port: http-admin, interval: {{ .Values.serviceMonitor.interval }}}
{{- end }}

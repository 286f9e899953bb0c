{{- define "electric-authz.name" -}}
{{- $name := ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) (contains .Chart.Name .Release.Name) -}}
{{- $name | trunc 55 | trimSuffix "-" -}}
{{- end }}

{{- define "electric-authz.labels" -}}
{app.kubernetes.io/name: {{ .Chart.Name }}, app.kubernetes.io/instance: {{ .Release.Name | quote }}}
{{- end }}

{{- define "electric-authz.metadata" -}}
metadata:
  name: {{ include "electric-authz.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{ include "electric-authz.labels" . }}
{{- end }}

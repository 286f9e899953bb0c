apiVersion: v2
name: electric-authz
description: Authorization for Electric shapes, alone or with its proxy
type: application
version: 0.1.0
appVersion: 0.1.0

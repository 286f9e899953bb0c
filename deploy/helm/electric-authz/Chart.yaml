apiVersion: v2
name: electric-authz
description: Authorization for Electric shapes, alone or with its proxy
type: application
version: 0.2.0
appVersion: 0.2.0

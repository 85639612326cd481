apiVersion: v2
name: safenom
description: Puts new Pods under SafeNom policies, by injecting its sidecar
type: application
version: 0.2.0
appVersion: 0.2.0

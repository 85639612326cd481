apiVersion: v2
name: safenom
description: Puts Pods under SafeNom policies, with a controller that injects its sidecar
type: application
version: 0.2.0
appVersion: 0.2.0

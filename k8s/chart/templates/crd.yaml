# A template, and not in crds/, since Helm leaves that folder alone in an upgrade.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: policies.safenom.io
  labels: {{- include "safenom.labels" . | nindent 4 }}
  annotations:
    # Deleting it would delete every Policy.
    helm.sh/resource-policy: keep
spec:
  group: safenom.io
  scope: Cluster
  names:
    kind: Policy
    listKind: PolicyList
    plural: policies
    singular: policy
    shortNames: [snom]
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - {name: Mode, type: string, jsonPath: .spec.mode}
        - {name: Sidecars, type: string, jsonPath: .status.progress}
        - {name: Ready, type: string, jsonPath: '.status.conditions[?(@.type=="Ready")].status'}
        - {name: Age, type: date, jsonPath: .metadata.creationTimestamp}
      schema:
        openAPIV3Schema:
          description: Policy files for every SafeNom sidecar of the cluster. `safenom bundle` writes one.
          type: object
          required: [spec]
          properties:
            spec:
              type: object
              required: [files]
              properties:
                files:
                  description: Relative path to text. The .snom files of all Policies form one name space.
                  type: object
                  additionalProperties: {type: string}
                binaryFiles:
                  description: Relative path to bytes in base64, for descriptor sets.
                  type: object
                  additionalProperties: {type: string, format: byte}
                mode:
                  description: In place of the mesh's mode. A namespace or Pod that asks for log still only logs.
                  type: string
                  enum: [block, log]
            status:
              type: object
              properties:
                observedGeneration: {type: integer, format: int64}
                sidecars:
                  description: The running sidecars that have this version, in the right mode.
                  type: integer
                totalSidecars:
                  description: The running sidecars that should have it.
                  type: integer
                progress:
                  description: Both counts, for kubectl to show.
                  type: string
                conditions:
                  description: Ready is true once every running sidecar has this version.
                  type: array
                  items:
                    type: object
                    required: [type, status]
                    properties:
                      type: {type: string}
                      status: {type: string}
                      reason: {type: string}
                      message: {type: string}
                      observedGeneration: {type: integer, format: int64}
                      lastTransitionTime: {type: string, format: date-time}

openapi: 3.1.0
info: {title: Pets, version: 1.0}
servers:
  - url: https://{region}.pets.example/{version}
    variables: {region: {default: eu}, version: {default: v1}}
security: [{login: []}]
paths:
  /pets:
    get:
      operationId: listPets
      summary: "List pets\nand more"
      tags: [pets]
      parameters:
        - {name: tag, in: query, schema: {type: array, items: {type: string}}}
        - {name: ids, in: query, explode: false, schema: {type: array}}
        - {name: filter, in: query, style: deepObject, schema: {properties: {owner: {type: string}}}}
        - {name: call, in: query}
        - {name: on, in: query, schema: {type: integer, maximum: 18446744073709552000}}
      responses:
        200:
          headers: {X-Next: {}}
          content:
            application/json:
              schema: {type: array, items: {$ref: "parts.json#/Pet"}}
  /pets/{id}:
    parameters:
      - $ref: "#/components/parameters/Tenant"
    put:
      operationId: list-pets
      tags: [pets]
      requestBody:
        content:
          application/json: {schema: {$ref: "parts.json#/Pet"}}
      responses:
        200:
          content:
            application/json:
              schema:
                oneOf:
                  - properties: {status: {type: string}}
                  - properties: {a.b: {type: [string, "null"]}, 2fa: {type: boolean}}
  /pets/{id}:feed: &action
    post: {security: []}
  /pets/{name}:walk: *action
  /photos/{name}.png:
    post:
      security: []
      requestBody:
        content:
          multipart/form-data:
            schema: {properties: {caption: {type: string}, photo: {type: string, format: binary}}}
      responses:
        200: {$ref: "https://pets.example/photo.yaml"}
components:
  securitySchemes:
    login: {type: http, scheme: bearer, bearerFormat: JWT}
  parameters:
    Tenant: {name: X-Tenant, in: header}

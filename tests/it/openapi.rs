//! `safenom import openapi` and `safenom check --openapi`.

use serde_json::{Value, json};

use crate::support::process::{Finished, Folder, repository};

const DECLARED: &str = include_str!("documents/pets.snom");

fn pets(policy: &str) -> Folder {
    let folder = Folder::with_policy(policy);
    for name in ["pets.yaml", "parts.json"] {
        folder.write(name, std::fs::read(repository(&format!("tests/it/documents/{name}"))).unwrap());
    }
    folder
}

/// Also checks that the declarations are formatted, and that their own document has nothing to say against them.
fn import(document: &Value, flags: &str) -> Finished {
    let folder = Folder::with_policy("");
    folder.write("d.json", document.to_string());
    let imported = folder.safenom(&format!("import openapi d.json {flags}"));
    folder.write("p.snom", &imported.out);
    let checked = folder.safenom("check p.snom --openapi d.json");
    assert_eq!((imported.code, checked.code, &*checked.err), (0, 0, ""), "{imported:?}");
    assert_eq!(folder.safenom("fmt --check p.snom").code, 0);
    imported
}

#[test]
fn version_3_gives_declarations_that_read_real_requests() {
    let folder = pets(DECLARED);
    let imported = folder.safenom("import openapi pets.yaml --on pets");
    assert_eq!(imported.out, DECLARED);
    for said in [
        "\"https://pets.example/photo.yaml\": nothing is fetched",
        "4 APIs with 27 fields, for 5 of 5 operations",
    ] {
        assert!(imported.err.contains(said), "{}", imported.err);
    }
    let found =
        folder.safenom("match --policy p.snom --format json -g pets/v1/pets?ids=1,2&filter[owner]=ann");
    let fields = &found.json_lines()[0]["call"]["fields"];
    assert_eq!((&fields["ids"], &fields["filter_owner"]), (&json!(["1", "2"]), &json!("ann")));
}

#[test]
fn version_2_has_its_own_words_for_the_same_things() {
    let document = json!({
        "swagger": "2.0", "basePath": "/api/",
        "securityDefinitions": {"key": {"type": "apiKey", "in": "header", "name": "X-Key"}},
        "paths": {"/a": {
            "post": {
                "security": [{"key": []}],
                "parameters": [
                    {"name": "ids", "in": "query", "type": "array", "collectionFormat": "pipes"},
                    {"name": "note", "in": "formData", "type": "string"},
                ],
                "responses": {"200": {"schema": {"additionalProperties": {"type": "string"}}}},
            },
            "put": {"parameters": [{"in": "body", "schema": {"properties": {"n": {"type": "number"}}}}]},
        }},
    });
    let expected = r#"
api ShopPostA = POST "/api/a" {
  call key = header "x-key"
  call ids = each query "ids" split "|"
  call note = form "note"
  ret items = each json "*"
}

api ShopPutA = PUT "/api/a" {
  call n = json "n"
}
"#;
    assert_eq!(import(&document, "--prefix shop").out.split_once('\n').unwrap().1, expected);
}

#[test]
fn every_spelling_of_a_template_becomes_a_route() {
    for (path, route) in [
        ("/a/{user.id}/{user.id}", "/a/{user_id}/{user_id_2}"),
        ("/v1/{name=shelves/*/books/**}", "/v1/shelves/{shelves}/books/{*books}"),
        ("/a/{proxy+}", "/a/{*proxy}"),
        ("/a/{id:[0-9]{3}}/b", "/a/{id}/b"),
        ("/a/:id/*", "/a/{id}/{*rest}"),
        ("/compare/{base}...{head}", "/compare/{base_segment}"),
        ("/#Action=Run", "/"),
        ("a;v=1/b?uploads{?page}", "/a/b"),
        ("/odata/Items({key})/$count/<x>*", "/odata/{key_segment}/%24count/%3Cx%3E%2A"),
    ] {
        let out = import(&json!({"openapi": "3.0.3", "paths": {path: {"get": {}}}}), "").out;
        assert!(out.contains(&format!(" = GET \"{route}\"")), "{path}: {out}");
    }
}

#[test]
fn odd_keys_and_endless_schemas_stay_within_the_limits() {
    let keys = [
        "", "*", "$ref ", "$.a", "a[0]", "@type", "名前", "let", "a\nb", "a/b~", "ok", "?(x)", "a|b", "a b",
        "-1", "a[]",
    ];
    let mut schemas = serde_json::Map::new();
    for level in 0..40 {
        let next = json!({"$ref": format!("#/components/schemas/S{}", (level + 1) % 40)});
        let mut properties = serde_json::Map::from_iter(keys.map(|key| (key.to_owned(), next.clone())));
        properties.extend((level == 1).then(|| ("id".to_owned(), json!({"type": "string"}))));
        schemas.insert(format!("S{level}"), json!({"properties": properties}));
    }
    let content = json!({"content": {"application/json": {"schema": {"$ref": "#/components/schemas/S0"}}}});
    let operation = json!({"operationId": "取得", "requestBody": content, "responses": {"200": content}});
    let imported = import(
        &json!({"openapi": "3.0.0", "paths": {"/a": {"post": operation}}, "components": {"schemas": schemas}}),
        "",
    );
    assert_eq!(imported.out.matches("  ret ").count(), keys.len() - 1, "{}", imported.out);
    assert!(imported.out.contains("# Left out of the response: further fields"));
}

#[test]
fn a_parameter_may_hold_json_or_be_in_no_place_that_a_source_reads() {
    let content = json!({"application/json": {"schema": {"properties": {"owner_id": {"type": "string"}}}}});
    let parameters =
        ["query", "querystring"].map(|place| json!({"name": "q", "in": place, "content": content}));
    let out =
        import(&json!({"openapi": "3.1.0", "paths": {"/a": {"get": {"parameters": parameters}}}}), "").out;
    assert!(out.contains(r#"call q_owner_id = json "owner_id" of query "q""#), "{out}");
    assert!(out.contains(r#"# Left out of the request: the parameter "q" in "querystring""#), "{out}");
}

#[test]
fn operations_are_picked_by_id_tag_or_path() {
    let folder = pets("");
    for (which, count) in
        [("pets", 2), ("listpets", 1), ("/pets", 4), ("/v1/photos/", 1), ("ListPets_2 --only /photos", 2)]
    {
        assert_eq!(
            folder.safenom(&format!("import openapi pets.yaml --list --only {which}")).out.lines().count(),
            count,
            "{which}"
        );
    }
    let document = json!({"openapi": "3.0.0", "paths": {"/u/{id}": {"get": {"operationId": "one"}}, "/u/me": {"get": {}}}});
    assert!(import(&document, "--only one").out.contains("it also matches requests for /u/me"));
}

#[test]
fn what_is_no_document_is_refused_with_the_cause() {
    let folder = pets("");
    for (text, flags, cause) in [
        (
            "{\"openapi\": \"3.0.0\",\n \"paths\": {",
            "",
            "it is not JSON: EOF while parsing an object at line 2",
        ),
        ("a: b: c", "", "it is neither JSON nor YAML"),
        ("kind: Pod", "", "it is no OpenAPI document"),
        ("swagger: 1.2", "", "only OpenAPI 2 and 3"),
        ("openapi: 3.0.0", "", "has no operation"),
        (&format!("a: {}{}", "[".repeat(200), "]".repeat(200)), "", "its YAML is past a limit"),
        ("openapi: 3.0.0\npaths: {/a: {get: {tags: [pets]}}}", "--only pest", "did you mean \"pets\"?"),
        ("", "--on http://pets:80", "write the bare name"),
    ] {
        folder.write("d.yaml", text);
        let finished = folder.safenom(&format!("import openapi d.yaml {flags}"));
        assert!(
            finished.code == 2 && finished.out.is_empty() && finished.err.contains(cause),
            "{finished:?}"
        );
    }
}

#[test]
fn check_warns_at_the_line_of_what_the_document_lacks() {
    let folder = pets(
        r#"api List = GET "/v1/pets" on "pets" {
             call tag = query "tags"
             call agent = header "user-agent"
             ret owner = json "ownerId"
             ret owners = each json "*.mother.mother.owner_id"
             ret first = json "0.tags.0"
           }
           api Put = PUT "/v1/pets/7" where json "kind" = "dog" { call tenant = header "x-tenant" }
           api Gone = DELETE "/v1/pets/{id}" on "pets.prod"
           api Bare = GET "/pets" on "pets"
           api Hidden = GET "/debug" on "pets" # on purpose: undocumented-route
           api Other = GET "/rows" on "db""#,
    );
    let finished = folder.safenom("check p.snom --openapi pets=pets.yaml --format json");
    let report = &finished.json_lines()[0];
    let found = report["diagnostics"].as_array().unwrap().iter();
    let found =
        Vec::from_iter(found.map(|one| (one["line"].as_u64().unwrap(), one["help"][0].as_str().unwrap())));
    let expected = [
        (2, r#"did you mean "tag"?"#),
        (4, r#"the body is an array: put `*` before "ownerId", and `each` before `json`"#),
        (5, r#"did you mean "ownerId"?"#),
        (8, r#"it has "id", "ownerId", "mother", "tags""#),
        (9, r#"the nearest that it has is `PUT "/v1/pets/{id}"`"#),
        (10, r#"the nearest that it has is `GET "/v1/pets"`"#),
    ];
    assert_eq!((finished.code, found), (0, expected.to_vec()));
    assert!(finished.err.contains("no document is about 1 HTTP route"));
    assert!(
        folder.safenom("check p.snom --openapi pest=pets.yaml").err.contains("no route has `on \"pest\"`")
    );
    let without_base = folder.safenom("check p.snom --openapi pets=pets.yaml --openapi-base /").err;
    assert!(without_base.contains("p.snom:1:") && !without_base.contains("p.snom:10:"), "{without_base}");
}

#[test]
fn check_knows_arrays_and_every_value_of_a_server_variable() {
    let schema = json!({"properties": {"tags": {"type": "array", "items": {"type": "string"}}}});
    let document = json!({
        "openapi": "3.0.0",
        "servers": [{"url": "https://shop/{v}", "variables": {"v": {"default": "v1", "enum": ["v1", "v2"]}}}],
        "paths": {"/a": {"post": {"requestBody": {"content": {"application/json": {"schema": schema}}}}}},
    });
    for (condition, warnings) in [("!= \"admin\"", json!(["part-of-value"])), ("!= any", json!([]))] {
        let folder = Folder::with_policy(&format!(
            r#"api A = POST "/v2/a" {{ call tags = json "tags" }} policy p {{ call A(tags {condition}) ret A }}"#
        ));
        folder.write("d.json", document.to_string());
        let report = &folder.safenom("check p.snom --openapi d.json --format json").json_lines()[0];
        let codes = report["diagnostics"].as_array().unwrap().iter().map(|one| one["code"].clone());
        assert_eq!(Value::from_iter(codes), warnings);
    }
}

//! What people write out of habit: each gets a warning or an error, and its fix gives what they meant.

use std::path::Path;
use std::sync::Arc;

use policy_lang::{Diagnostic, Files, Program, Source, Warning};

const DECLARATIONS: &str = r#"import "s.proto"
api A = GET "/a" { call id = header "id" call n = json "n" ret id = json "id" }
api B = POST "/b" { call id = json "id" call ids = each json "ids" }
api G = grpc "s.S/M" { call kind = proto "kind" call name = proto "name" call n = proto "n" }
"#;

struct Schema;

impl Files for Schema {
    fn read(&self, _: &Path) -> std::io::Result<Vec<u8>> {
        Ok(br#"syntax = "proto3"; package s; enum Kind { NONE = 0; ADMIN = 1; }
            message R { Kind kind = 1; string name = 2; int32 n = 3; repeated string tags = 4; map<string, string> labels = 5; }
            service S { rpc M(R) returns (R); rpc N(R) returns (R); rpc Up(stream R) returns (R); }"#
            .to_vec())
    }
}

fn said_of(text: &str) -> Vec<Diagnostic> {
    match Program::compile(vec![Source::new("p.snom", text)], Arc::new(Schema)) {
        Ok(program) => program.warnings().to_vec(),
        Err(errors) => errors.0,
    }
}

/// Each line of `table` is `CODE: WRITTEN => FIXED`, and takes the place of `$` in `frame`. The code of an error is
/// `error`. In place of what the first fix gives, `help WORDS` asks for words of the help, and `fine:` for silence.
fn check(frame: &str, table: &str) {
    let whole = |part: &str| format!("{DECLARATIONS}{}\n", frame.replace('$', part));
    let mut wrong = Vec::new();
    for line in table.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (code, case) = line.split_once(": ").unwrap();
        let (written, meant) = case.split_once("  =>  ").unwrap_or((case, ""));
        let (text, said) = (whole(written), said_of(&whole(written)));
        let codes = Vec::from_iter(said.iter().map(|one| one.warning.map_or("error", Warning::code)));
        let is_right =
            match (code, said.iter().find(|one| one.warning.map_or("error", Warning::code) == code)) {
                ("fine", _) => said.is_empty(),
                (_, None) => false,
                (_, Some(found)) => {
                    let silenced = found.on_purpose.as_ref().map(|fix| said_of(&fix.apply(&text)));
                    let is_mended = match (meant.strip_prefix("help "), found.fixes.first()) {
                        (Some(words), _) => found.help.iter().any(|help| help.contains(words)),
                        (None, Some(fix)) => {
                            fix.apply(&text) == whole(meant) && said_of(&whole(meant)).is_empty()
                        }
                        (None, None) => false,
                    };
                    is_mended
                        && silenced.is_none_or(|rest| rest.iter().all(|one| one.warning != found.warning))
                }
            };
        if !is_right {
            let fixed = said.first().and_then(|first| first.fixes.first()).map(|fix| fix.apply(&text));
            let fixed = fixed.map(|text| text[DECLARATIONS.len()..].to_owned());
            wrong.push(format!(
                "{line}\n    {codes:?} {fixed:?} {:?}",
                said.first().map(|one| (&one.message, &one.help))
            ));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn paths() {
    check(
        r#"api C = GET "$""#,
        r#"
        literal-path: /users/:id  =>  /users/{id}
        literal-path: /users/:user_id/posts/:id(\\d+)  =>  /users/{user_id}/posts/{id}
        literal-path: /users/<id>  =>  /users/{id}
        literal-path: /users/<int:id>/<path:rest>  =>  /users/{id}/{*rest}
        literal-path: /users/[id]/[...slug]  =>  /users/{id}/{*slug}
        literal-path: /users/$userId  =>  /users/{userId}
        literal-path: /users/%s/posts/%d  =>  /users/{id}/posts/{id4}
        literal-path: /users/[^/]+/posts/[0-9]+$  =>  /users/{id}/posts/{id4}
        literal-path: /files/.+  =>  /files/{*rest}
        literal-path: /(users|people)  =>  help a route for each
        literal-path: /report-<year>.csv  =>  help whole segment
        error: /users/*/posts/**  =>  /users/{id}/posts/{*rest}
        error: /files/*path  =>  /files/{*path}
        error: /users/:id?  =>  /users" | GET "/users/{id}
        error: /users/{id?}  =>  /users" | GET "/users/{id}
        error: /:lang?/:page?  =>  help one route without it
        error: db/u  =>  help `"/u" on "db"`
        error: /s?q={q}  =>  help query "q"
        error: /users/{id:[0-9]+}  =>  /users/{id}
        error: /files/{proxy+}  =>  /files/{*proxy}
        error: /files/{name=**}  =>  /files/{*name}
        error: /files/{name...}  =>  /files/{*name}
        error: ^/users/(?P<id>\\d+)$  =>  /users/{id}
        error: users/{id}  =>  /users/{id}
        error: /search?q={q}  =>  /search
        error: /search?type=user  =>  /search" where query "type" = "user
        error: http://db:5432/users/:id  =>  /users/{id}" on "db
        fine: /v1/things:batchGet
        fine: /odata/$metadata
        fine: /@me/.well-known/a%20b/
        fine: /
        "#,
    );
}

#[test]
fn methods_and_hosts() {
    check(
        "api C = $",
        r#"
        unknown-method: ALL "/c"  =>  ANY "/c"
        unknown-method: UPDATE "/c"  =>  PUT "/c"
        unknown-method: WS "/c"  =>  GET "/c"
        error: get "/c"  =>  GET "/c"
        error: * "/c"  =>  ANY "/c"
        error: GET | POST "/c"  =>  help a method and a path for each
        error: "/c"  =>  help a method and a path for each
        error: GET /c  =>  GET "/c"
        error: GET '/c'  =>  GET "/c"
        error: grpc "s.S.N"  =>  grpc "s.S/N"
        error: grpc "s.S/*"  =>  POST "/s.S/{method}"
        literal-path: ANY "/admin/"  =>  ANY "/admin/{*rest}"
        error: GET "/c" on "https://db.example:8443/v1"  =>  GET "/c" on "db.example"
        error: GET "/c" on "db.*"  =>  GET "/c" on "db"
        error: GET "/c" on db.prod  =>  GET "/c" on "db.prod"
        unlikely-host: GET "/c" on "db.prod.svc.cluster.local"  =>  GET "/c" on "db"
        unlikely-host: GET "/c" on ".example.com"  =>  help from its start
        unlikely-host: GET "/c" on "_"  =>  help every host
        literal-text: POST "/c" where json "m" = "tools/*"  =>  POST "/c" where json "m" match "^tools/" = "tools/"
        impossible-value: POST "/c" where json "m" lower = "Pay"  =>  POST "/c" where json "m" lower = "pay"
        error: GET "/c/:id" { call id = path "id" }  =>  GET "/c/{id}" { call id = path "id" }
        error: GET "/c/{id}" { call id = path "{id}" }  =>  GET "/c/{id}" { call id = path "id" }
        misplaced-source: grpc "s.S/N" { call n = json "n" }  =>  grpc "s.S/N" { call n = proto "n" }
        misplaced-source: GET "/c" { call q = form "q" }  =>  GET "/c" { call q = query "q" }
        misplaced-source: POST "/c" { ret u = claim "sub" }  =>  help on the `call`
        error: GET "/c" { user = claim "sub" }  =>  help begins with `call` or `ret`
        fine: POST "/c" on "api.stripe.com" { ret u = claim "sub" of json "token" }
        "#,
    );
}

#[test]
fn sources() {
    check(
        r#"api C = POST "/c" { call v = $ }"#,
        r#"
        literal-key: json "items.*.ssn"  =>  each json "items.*.ssn"
        literal-key: json "id" of json "/a/**"  =>  json "id" of each json "/a/**"
        literal-key: json "user/id"  =>  json "user.id"
        literal-key: json "req.body.user"  =>  json "user"
        literal-key: json "user?.id"  =>  json "user.id"
        literal-key: json "user->>'id'"  =>  json "user.id"
        literal-key: json "labels.a\\.b"  =>  json "/labels/a.b"
        literal-key: each json "items.#.id"  =>  each json "items.*.id"
        literal-key: json "items.#.id"  =>  each json "items.*.id"
        literal-key: json "items.{i}.ssn"  =>  each json "items.*.ssn"
        literal-key: json "items.:id.ssn"  =>  each json "items.*.ssn"
        literal-key: each json "items.<i>.ssn"  =>  each json "items.*.ssn"
        literal-key: json "items._.ssn"  =>  each json "items.*.ssn"
        literal-key: json "a,b"  =>  help only keys
        literal-key: header "Bearer"  =>  bearer
        error: json "$..ssn"  =>  each json "**.ssn"
        fine: json "title._"
        fine: json "/items/{i}/a,b"
        literal-key: each json "user_*"  =>  help only keys
        literal-key: json "items | length"  =>  help only keys
        literal-key: json "items.-1"  =>  help only keys
        literal-key: claim "request.auth.claims.sub"  =>  claim "sub"
        literal-key: header "HTTP_X_USER"  =>  header "x-user"
        literal-key: header "x-*"  =>  help no wildcards
        literal-key: query "?user="  =>  query "user"
        error: json "$.items[0].id"  =>  json "items.0.id"
        error: json ".user.id"  =>  json "user.id"
        error: each json "$..owner"  =>  each json "**.owner"
        error: each json ".items[].id"  =>  each json "items.*.id"
        error: each json "input.body.items[_].id"  =>  each json "items.*.id"
        error: json "$['a.b'].c"  =>  json "/a.b/c"
        error: each json "items[?(@.a > 1)]"  =>  help no filters
        error: json("a")  =>  help no brackets
        error: req.body.user  =>  help `json "user"`
        not-a-regex: json "a" match "logs-*"  =>  json "a" match "(?s)^logs-.*$"
        not-a-regex: json "a" match "%admin%"  =>  json "a" match "(?s)^.*admin.*$"
        not-a-regex: json "a" match "/^a/i"  =>  json "a" match "(?i)^a"
        not-a-regex: json "a" split "\\s+"  =>  json "a" split " "
        error: json "a" match "*.com"  =>  json "a" match "(?s)^.*\\.com$"
        error: json "a" match "\d+"  =>  json "a" match "\\d+"
        impossible-value: json "a" lower match "^[A-Z]+$"  =>  json "a" lower match "^[a-z]+$"
        fine: json "/a*b/req.body"
        fine: json "Price (USD).@type.$ref"
        fine: claim "https://example.com/roles" split " "
        fine: json "a" match "^/users/(.*)/$"
        fine: query "ids[]"
        "#,
    );
}

#[test]
fn conditions_of_a_call() {
    check(
        "policy p { let user { set s { call A(id = user, id into s) call B(id = user, id in s) call B($) ret B ret B ret A } } }",
        r#"
        literal-text: id = "*"  =>  id = any
        literal-text: id != ".*"  =>  id != any
        literal-text: id != "null"  =>  id = any
        literal-text: id = "${user}"  =>  id = user
        literal-text: id in ["$s"]  =>  id in s
        literal-text: id = "input.user"  =>  help nothing is filled in
        literal-text: id = "> 100"  =>  id > 100
        literal-text: id != "a|b"  =>  id not in ["a", "b"]
        literal-text: id in ["a, b"]  =>  id in ["a", "b"]
        literal-text: id = "admin*"  =>  help `call id_like = json "id" match "(?s)(^admin.*$)"`
        literal-text: no ids = "%@evil.com"  =>  help `ids_like = any`
        literal-text: id != "^[0-9]+$"  =>  help `id_like != any`
        literal-text: id != "admin,root"  =>  id not in ["admin", "root"]
        literal-text: id != ">100"  =>  id <= 100
        literal-text: id != "None"  =>  id = any
        literal-text: id = "undefined"  =>  id != any
        always-holds: id = user or id = any  =>  id = user or id != any
        never-holds: id = "a", id = "b"  =>  id = "a" or id = "b"
        never-holds: id > 9, id < 1  =>  id > 9 or id < 1
        never-holds: id = user, id != user  =>  help a comma means
        never-holds: id != any, id in s  =>  help a comma means
        never-holds: id in []  =>  help list the constants
        never-holds: id into s, id not in s  =>  id not in s, id into s
        always-holds: id into s, id in s  =>  id in s, id into s
        always-holds: id != "a" or id != "b"  =>  id != "a", id != "b"
        always-holds: id > 0 or id < 100  =>  id > 0, id < 100
        error: id != null  =>  id = any
        error: id = nil  =>  id != any
        error: id is not null  =>  id = any
        error: id = True  =>  id = true
        error: id == user  =>  id = user
        error: id !== user  =>  id != user
        error: id <> user  =>  id != user
        error: id = $user  =>  id = user
        error: id = *  =>  id = any
        error: id = 1 || id = 2  =>  id = 1 or id = 2
        error: id > 1&& id < 9  =>  id > 1, id < 9
        error: id > 1 and id < 9  =>  help a comma means
        error: id = 1 or 2  =>  help `f = 1 or f = 2`
        error: id = [1, 2]  =>  id in [1, 2]
        error: id in (1, 2)  =>  help write a list as
        error: id  =>  id = any
        error: B.id = user  =>  id = user
        error: id = A.id  =>  help `let x { call A(id = x)
        error: filter.owner = user  =>  help declare `owner = json "filter.owner"`
        error: id like "a%"  =>  help `match "…"`
        error: id =~ "a"  =>  help `match "…"`
        error: id.startsWith("a")  =>  help `match "…"`
        error: has(id)  =>  help `f = any`
        error: every ids = user  =>  all ids = user
        error: ids = user  =>  all ids = user
        fine: id = "user"
        fine: id = "auth0|17" or id = "100%" or id = "****" or id = "^1.2" or id = ""
        fine: id = any, id = user, id != "a", id != "b"
        fine: id >= 1, id <= 1, id = 1.0
        fine: id = any or id != any
        fine: id < 0 or id > 100 or id != any
        fine: some ids = 1, some ids = 2
        "#,
    );
}

#[test]
fn statuses() {
    check(
        "policy p { call A ret A($) }",
        r#"
        wrong-status: status = "2xx"  =>  status >= 200, status < 300
        wrong-status: status != "5XX"  =>  status < 500 or status >= 600
        wrong-status: status = "200-299"  =>  status >= 200, status < 300
        wrong-status: status = 2  =>  status >= 200, status < 300
        wrong-status: status = "200,204"  =>  status in [200, 204]
        wrong-status: status = "Not Found"  =>  status = 404
        wrong-status: status in [200, "4xx"]  =>  help `ok = true`
        wrong-status: status = "success"  =>  ok = true
        error: status = 2xx  =>  help `status >= 200, status < 300`
        wrong-status: status = "2xx" or id = 1  =>  help also 3xx
        wrong-status: status > 600  =>  help `status >= 500`
        never-holds: status = 200, ok = false  =>  help follows from
        never-holds: ok = true, status >= 400  =>  help follows from
        fine: status >= 300, ok = true
        fine: status in [200, "204"], status < 400
        "#,
    );
    check(
        "policy p { call A call G$ ret A }",
        r#"
        wrong-status:  ret G(status = 200)  =>   ret G(status = 0)
        wrong-status:  ret G(status != "NOT_FOUND")  =>   ret G(status != 5)
        wrong-status:  ret G(status < 400)  =>   ret G(ok = true)
        impossible-value: (kind = 1) ret G  =>  (kind = "ADMIN") ret G
        impossible-value: (kind != "admin") ret G  =>  (kind != "ADMIN") ret G
        impossible-value: (n = "many") ret G  =>  help a number
        always-holds: (name = any) ret G  =>  (name != "") ret G
        fine: (kind in ["ADMIN", 7], n = 3) ret G(status = 14)
        "#,
    );
}

#[test]
fn declarations_that_settle_a_condition() {
    check(
        r#"api C = POST "/c" { call v = $ ret C }"#,
        r#"
        always-holds: json "a" default "x" } policy p { call C(v = any)  =>  help remove `default`
        always-holds: body matches "a" } policy p { call C(all v = any)  =>  body matches "a" } policy p { call C(some v = any)
        part-of-value: claim "scope" } policy p { call C(v != "admin")  =>  help `split " "`
        impossible-value: bearer } policy p { call C(v != "Bearer x")  =>  bearer } policy p { call C(v != "x")
        literal-key: json "*.ssn" } policy p { call C(v != any)  =>  each json "*.ssn" } policy p { call C(no v = any)
        literal-text: json "a" } policy p { call C(v != "a*")  =>  json "a" call v_like = json "a" match "(?s)(^a.*$)" } policy p { call C(v_like != any)
        literal-key: json "items.length" } policy p { call C(v <= 10)  =>  help "items.10"
        literal-key: json "items.length" } policy p { call C(v != "0")  =>  help nothing counts
        fine: json "box.length" } policy p { call C(v <= 10)
        impossible-value: body match "^report\\.(pdf|csv)$" } policy p { call C(v != "report.pdf")  =>  help the group
        impossible-value: body match "^[0-9]+$" } policy p { call C(v != "abc")  =>  help the group
        fine: body match "^report\\.(pdf|csv)$" } policy p { call C(v != "csv")
        fine: body match "(?i)x(\\Ba(?:b+)?)|(c)" } policy p { call C(v not in ["A", "abb", "c"])
        fine: header "access-control-allow-origin" } policy p { call C(v != "*")
        "#,
    );
}

#[test]
fn patterns() {
    check(
        "policy p { $ }",
        r#"
        half-repeated: call A call B(id = 1) ret B* ret A  =>  call A (call B(id = 1) ret B)* ret A
        half-repeated: call A call B(id = 1)? ret B ret A  =>  call A (call B(id = 1) ret B)? ret A
        half-repeated: call A call B(id = 1)+ ret B+ ret A  =>  call A (call B(id = 1) ret B)+ ret A
        dead-step: call A (call B(id = 1))* ret A  =>  help needs its `ret`
        dead-step: call A call B ret B | call A ret A  =>  help needs its `ret`
        compares-nothing: let u { call A(id = u) ret A }  =>  ( call A(id = any) ret A )
        compares-nothing: new u { call A (call B(id = u) ret B | ret A(id = u)) }  =>  help a second time
        compares-nothing: call A (let u { call B(id = u) ret B })* ret A  =>  call A (( call B(id = any) ret B ))* ret A
        compares-nothing: set s { call A(id into s) ret A }  =>  help `(id in s)`
        literal-text: let u { call A(id = u) ret A(id = "u") }  =>  let u { call A(id = u) ret A(id = u) }
        empty-set: call A (set s { call B(id not in s, id into s) ret B })* ret A  =>  help outside the repetition
        unused-name: let u, v { call A(id = u) ret A(id = u) }  =>  let u { call A(id = u) ret A(id = u) }
        allows-everything: call A always { call B } ret A  =>  help add a condition
        allows-everything: call A _* ret A  =>  help `over all`
        allows-everything: call A any*  =>  help add a condition
        error: call A return A  =>  call A ret A
        error: call A; ret A  =>  call A ret A
        error: call A, ret A  =>  call A ret A
        error: call A() ret A  =>  call A ret A
        error: cal A ret A  =>  call A ret A
        error: call A (call B ret B){2,} ret A  =>  help two or more
        error: let u = 1 { call A ret A }  =>  help `let x { call A(field = x)
        error: call A(id = any ret A  =>  call A(id = any) ret A
        error: deny call A  =>  help `policy NAME when call A { never }`
        error: call A .* ret A  =>  help `any*`
        error: call A(id = input.user) ret A  =>  help declare a field `user`
        literal-text: let u { call A(id = u, n = u) ret A(id = "u") }  =>  let u { call A(id = u, n = u) ret A(id = u) }
        fine: new a, b { call A(id = a) ret A(id = b) }
        fine: let u { call A (call B(id = u) ret B)* ret A }
        fine: let u { call A(id = u, n = u) ret A }
        fine: call A call B call B ret B+ ret A
        fine: call A !{B}
        "#,
    );
}

#[test]
fn items() {
    check(
        "$",
        r#"
        no-match: policy p { call B }  =>  policy p when call B { never }
        no-match: policy p when call B(id = 1) { () }  =>  policy p when call B(id = 1) { never }
        missing-when: policy p { call B(id = 1) ret B }  =>  policy p when call B(id = 1) { call B(id = 1) ret B }
        missing-reason: policy p { call A ret A(id > 0) } test "t" violates p { call A ret A }  =>  policy p { call A ret A(id > 0) } test "t" violates p with unexpected_event { call A ret A }
        missing-reason: policy p { let u { call A(id = u) ret A(id = u) } } test "t" violates p { call A ret A(id = 1) }  =>  help `with missing_value`
        fine: policy p { let u { call A(id = u) ret A(id = u) } } test "t" violates p { call A(id = 2) ret A(id = 1) }
        missing-when: policy p { call B(id = 1) ret B }  =>  help meant to be refused
        never-holds: policy p when call B(id = "x") { call B(id = "y") ret B }  =>  help make the two agree
        idle-test: policy p { call A call B ret B ret A } test "t" passes { call B ret B }  =>  help inside the call
        fine: policy p when call B(id = 1) { never } test "t" passes { call B(id = 2) ret B }
        part-of-value: api U = grpc "s.S/Up" { call v = proto "name" } policy p { call U(v != "a") ret U }  =>  help `stream proto`
        fine: api U = grpc "s.S/Up" { call v = stream proto "name" ret v = proto "name" } policy p { call U(no v = "a") ret U(v != "a") }
        part-of-value: api N = grpc "s.S/N" { call v = proto "tags" } policy p { call N(v != "a") ret N }  =>  help `no v = …`
        part-of-value: api N = grpc "s.S/N" { call v = proto "labels" } policy p { call N(v != "a") ret N }  =>  help `.*` after
        fine: api N = grpc "s.S/N" { call v = each proto "labels.*" call w = each proto "tags" } policy p { call N(no v = "a", no w = "a") ret N }
        unknown-code: # on purpose: no-macth  =>  # on purpose: no-match
        fine: # on purpose: we want it so
        error: policy own-rows { call A ret A }  =>  policy own_rows { call A ret A }
        error: polcy p { call A ret A }  =>  policy p { call A ret A }
        error: policy p { call A ret A  =>  policy p { call A ret A }
        error: policy p { never }  =>  help when call
        error: policy p { call A ret A }}  =>  policy p { call A ret A }
        error: api C = GET "/c" call v = body  =>  help between `{` and `}`
        error: // note  =>  # note
        error: policy p { call A ret A } test "t" violates p with not_eqal { }  =>  policy p { call A ret A } test "t" violates p with not_equal { }
        fine: api with = GET "/w" { call never = json "a" } policy never { call with(never = any) ret with }
        "#,
    );
}

#[test]
fn a_missing_brace_is_reported_where_it_opens() {
    let inner =
        "policy p {\n  let u {\n    call A(id = u)\n    always {\n      call B(id = u)\n    ret A\n  }\n}\n";
    let of_api = "api C = GET \"/c\" {\n  call v = json \"v\"\n\npolicy p {\n  call C ret C\n}\n";
    let outer = "policy p {\n  let u {\n    call A(id = u) ret A(id = u)\n  }\n\npolicy q { call A ret A }\n";
    for (text, line) in [(inner, 4), (of_api, 1), (outer, 1)] {
        let [found] = &said_of(text)[..] else { panic!("{:?}", said_of(text)) };
        assert_eq!((found.message.as_str(), found.location.line), ("this `{` is never closed", line));
    }
}

#[test]
fn a_comment_silences_one_warning_in_one_place() {
    let lines = |text: &str| Vec::from_iter(said_of(text).iter().map(|warning| warning.location.line));
    let apis = "api C = GET \"/:c\"\n  | GET \"/c/:d\"\napi D = GET \"/d/:d\"\n";
    assert_eq!(lines(apis), [1, 2, 3]);
    assert_eq!(lines(&format!("# on purpose: no-match, literal-path (it is a colon)\n{apis}")), [4]);
    assert_eq!(lines(&apis.replacen('\n', " # On purpose: literal-path\n", 1)), [2, 3]);
    assert_eq!(lines(&format!("# on purpose: no-match\n{apis}")), [2, 3, 4]);
}

"""Writes the policies and a recording of a made-up system with 25 services and 200 APIs, for `safenom view`.

python3 tests/outside/made_up_system.py FOLDER EVENTS
"""

import json
import random
import sys
from pathlib import Path

# A service calls only those in later tiers.
TIERS = [
    ["web", "mobile", "admin"],
    ["checkout", "catalog", "account", "search", "support", "returns"],
    ["cart", "pricing", "payment", "shipping", "reviews", "ranking", "profile", "mail"],
    ["stock", "ledger", "tax", "fraud", "media", "geo", "audit", "store"],
]
VERBS = ["Get", "List", "Create", "Update", "Delete", "Check", "Quote", "Sync"]
ENTRIES = [service.title() + verb for service in TIERS[0] for verb in VERBS]
# One tree in this many has a call for another user.
SWAP_EVERY = 199


def callees_of_each(chance):
    apis = [[service.title() + verb for service in tier for verb in VERBS] for tier in TIERS]
    callees = {api: [] for tier in apis for api in tier}
    for depth, tier in enumerate(apis[1:], 1):
        for api in tier:
            callees[chance.choice(apis[depth - 1])].append(api)
            if chance.random() < 0.3:
                callees[chance.choice(apis[chance.randrange(depth)])].append(api)
    return callees


def policies(callees):
    def below(api):
        return {api}.union(*map(below, callees[api]))

    lines = [
        f'api {service.title()}{verb} = POST "/{verb.lower()}" on "{service}" {{\n'
        '  call user = header "x-user"\n  call item = json "item"\n  ret id = json "id"\n}'
        for tier in TIERS
        for service in tier
        for verb in VERBS
    ]
    for entry in filter(callees.get, ENTRIES):
        rules = "".join(f"      call {api}(user = u)\n" for api in sorted(below(entry) - {entry}))
        lines.append(
            f"# All that {entry} does is for its user.\npolicy {entry.lower()}_keeps_user {{\n  let u {{\n"
            f"    call {entry}(user = u)\n    always {{\n{rules}    }}\n    ret {entry}\n  }}\n}}"
        )
    return "\n".join(lines) + "\n"


def tree(number, callees, chance):
    def digest():
        return f"#{chance.getrandbits(128):032x}"

    trace, user, events = f"{chance.getrandbits(64):016x}", digest(), []

    def call(api, item, place):
        span, made = f"{chance.getrandbits(64):016x}", digest()
        events.append({"trace": trace, "call": api, "fields": {"user": user, "item": item}, "span": span} | place)
        for seq, callee in enumerate(callees[api]):
            item = call(callee, item, {"parent": span, "seq": seq})
        fields = {"status": "200", "id": made}
        events.append({"trace": trace, "ret": api, "fields": fields, "span": span, "children": len(callees[api])})
        return made

    call(ENTRIES[number % len(ENTRIES)], digest(), {})
    if number % SWAP_EVERY == SWAP_EVERY - 1:
        chance.choice([event for event in events if "call" in event])["fields"]["user"] = digest()
    return events


def write(folder, least_events):
    chance = random.Random(1)
    callees = callees_of_each(chance)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "system.snom").write_text(policies(callees))
    trees = events = 0
    with open(folder / "traces.jsonl", "w") as file:
        while events < least_events:
            lines = [json.dumps(event, separators=(",", ":")) + "\n" for event in tree(trees, callees, chance)]
            file.writelines(lines)
            trees, events = trees + 1, events + len(lines)
    return trees


if __name__ == "__main__":
    print(write(Path(sys.argv[1]), int(sys.argv[2])), "trees")

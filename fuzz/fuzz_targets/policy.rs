#![no_main]

use policy_lang::{Judge, Program, Source};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Ok(text) = policy_lang::text::decode(input) else { return };
    let Ok(program) = Program::from_text(&text) else { return };
    let tidy = Program::from_text(&policy_lang::format(&Source::new("p", text)).unwrap()).unwrap();
    for (policy, again) in program.policies().iter().zip(tidy.policies()) {
        assert_eq!(policy.fingerprint(), again.fingerprint());
        drop((policy.automaton_graph(), policy.transducer_graph()));
    }
    for test in program.tests() {
        let mut judge = Judge::explaining(&program);
        for finding in test.events.iter().flat_map(|event| judge.push(event)) {
            let policy = &program.policies()[finding.policy];
            drop(finding.fault.map(|fault| (policy.blame(&fault), policy.expected(&fault))));
        }
    }
});

//! The values to try in a field that only constants are compared with.
//!
//! They do not depend on the state, so they are worked out once. Of the values that both versions make the same
//! of, only the first is kept.

use policy_lang::{Evidence, Side};

use super::decimal::Decimal;
use super::doubt::{Budget, Doubt};
use super::pairing::{NEW, OLD};
use super::product::{Product, SharedEvent};
use super::values::{Atom, Given, Variety};

/// Comparisons of what two values mean that count as one step.
const COMPARISONS_PER_STEP: usize = 64;

struct Classes<'a> {
    product: &'a Product<'a>,
    field: usize,
    ok: bool,
    values: Vec<Given>,
    meanings: Vec<[Option<Evidence>; 2]>,
}

/// `ok` is that of the event.
pub fn representatives(
    product: &Product,
    field: usize,
    ok: bool,
    budget: &mut Budget,
) -> Result<Vec<Given>, Doubt> {
    let mut classes = Classes { product, field, ok, values: Vec::new(), meanings: Vec::new() };
    let (shared, variety) = (&product.pair.fields[field], product.variety());
    if shared.is_status() {
        let apis = product.pair.requests[shared.request].apis;
        let protocols =
            [OLD, NEW].map(|version| Some(product.pair.programs[version].apis()[apis[version]?].protocol()));
        let is_possible =
            |status: &u16| protocols.iter().flatten().any(|protocol| protocol.has_status(*status));
        let codes = statuses(ok).filter(is_possible).filter_map(|code| Decimal::parse(&code.to_string()));
        for status in codes.map(Atom::number) {
            classes.add(Given::One(status), budget)?;
        }
        return Ok(classes.values);
    }
    let atoms = product.sorts.list[product.sorts.of_field[field]].candidates(&[], variety, 0)?;
    if shared.is_list {
        classes.add_lists(&atoms, budget)?;
    } else {
        for atom in atoms {
            classes.add(Given::One(atom), budget)?;
        }
    }
    classes.add(Given::Absent, budget)?;
    if variety == Variety::All {
        classes.add(Given::Unreadable, budget)?;
    }
    Ok(classes.values)
}

/// The HTTP statuses and gRPC codes of a good or a failed return, the common ones first.
fn statuses(ok: bool) -> impl Iterator<Item = u16> {
    let ranges = if ok { [200..400, 100..200, 0..1] } else { [500..1000, 400..500, 1..100] };
    ranges.into_iter().flatten()
}

impl Classes<'_> {
    fn add(&mut self, value: Given, budget: &mut Budget) -> Result<(), Doubt> {
        budget.spend(1 + self.meanings.len() / COMPARISONS_PER_STEP)?;
        let shared = &self.product.pair.fields[self.field];
        let values = vec![(self.field, value.clone())];
        let event = SharedEvent { request: shared.request, side: shared.side, ok: self.ok, values };
        let meaning = [OLD, NEW].map(|version| self.product.evidence(version, &event));
        if !self.meanings.contains(&meaning) {
            self.meanings.push(meaning);
            self.values.push(value);
        }
        Ok(())
    }

    /// Grows each list by each element, until no list means anything new.
    fn add_lists(&mut self, atoms: &[Atom], budget: &mut Budget) -> Result<(), Doubt> {
        self.add(Given::List(Vec::new()), budget)?;
        let mut lists = Vec::new();
        while let Some(Given::List(shorter)) = self.values.get(lists.len()).cloned() {
            for element in atoms.iter().cloned().map(Some).chain([None]) {
                self.add(Given::List(shorter.iter().cloned().chain([element]).collect()), budget)?;
            }
            lists.push(shorter);
        }
        let side = self.product.pair.fields[self.field].side;
        if side == Side::Ret && !self.ok && self.product.variety() == Variety::All {
            for elements in lists {
                self.add(Given::Damaged(elements), budget)?;
            }
        }
        Ok(())
    }
}

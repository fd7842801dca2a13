use super::*;

const ALICE: Option<&str> = Some("alice");

fn accepted(budget: &mut Budget, user: Option<&str>, attempts: usize) -> usize {
    let charges = (0..attempts).map(|_| budget.charge(user));
    charges.filter(|charge| *charge == Charge::Accepted).count()
}

#[test]
fn each_account_pays_for_a_thousand_events_and_counts_the_rest() {
    let start = Instant::now();
    let mut budget = Budget::new(start);
    for user in [ALICE, None] {
        assert_eq!(accepted(&mut budget, user, 1000), 1000);
        let first = Charge::FirstSuppressed {
            user: user.map(Into::into),
        };
        assert_eq!(budget.charge(user), first);
        assert_eq!(budget.charge(user), Charge::Suppressed);
    }
    assert_eq!(budget.charge(Some("bob")), Charge::Accepted);

    assert_eq!(budget.interval_end(), start + INTERVAL);
    let expected = [ALICE, None].map(|user| Suppressed {
        user: user.map(Into::into),
        count: 2,
    });
    assert_eq!(budget.renew(start + INTERVAL), expected);
    assert_eq!(budget.interval_end(), start + 2 * INTERVAL);
    assert_eq!(accepted(&mut budget, ALICE, 1001), 1000);
}

#[test]
fn users_beyond_the_table_share_one_account() {
    let mut budget = Budget::new(Instant::now());
    let users = (0..100_000).map(|number| number.to_string());
    let events: usize = users.map(|id| accepted(&mut budget, Some(&id), 1)).sum();
    assert_eq!((events, budget.users.len()), (MAX_USERS + 1000, MAX_USERS));
    assert_eq!(budget.charge(Some("0")), Charge::Accepted);
    let expected = Suppressed {
        user: None,
        count: 89_000,
    };
    assert_eq!(budget.renew(Instant::now()), [expected]);
}

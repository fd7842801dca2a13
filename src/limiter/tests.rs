use futures_util::FutureExt;
use futures_util::future::join_all;

use super::*;

fn allocate(limiter: &Arc<FairLimiter>, address: &str, amount: usize) -> Allocation {
    limiter.allocate(address.parse().unwrap(), amount, CancellationToken::new())
}

/// Which of these allocations are still held after all were made in order.
fn survivors(capacity: usize, allocations: &[(&str, usize)]) -> Vec<bool> {
    let limiter = FairLimiter::new("test", capacity);
    let made: Vec<_> = allocations
        .iter()
        .map(|&(address, amount)| allocate(&limiter, address, amount))
        .collect();
    made.iter()
        .map(|allocation| allocation.check().is_ok())
        .collect()
}

const A: &str = "192.0.2.1";
const B: &str = "192.0.2.2";
const C: &str = "192.0.2.3";

#[test]
fn one_address_may_have_everything_and_no_more() {
    assert_eq!(survivors(3, &[(A, 1); 4]), [true, true, true, false]);
}

#[test]
fn the_heaviest_client_loses_its_newest_allocations() {
    let allocations = [(B, 2), (A, 4), (A, 2), (A, 2), (C, 3)];
    assert_eq!(
        survivors(10, &allocations),
        [true, true, false, false, true]
    );
}

#[test]
fn among_equals_the_newcomer_stays() {
    assert_eq!(survivors(2, &[(A, 1), (B, 1), (C, 1)]), [false, true, true]);
}

#[test]
fn an_ipv6_network_is_one_client() {
    let allocations = ["fd00:0:0:1::1", "fd00::1", "fd00::2", "fd00::ffff:0:0:3"].map(|a| (a, 1));
    assert_eq!(survivors(3, &allocations), [true, true, true, false]);
}

#[test]
fn a_transferred_allocation_counts_for_its_new_client() {
    let limiter = FairLimiter::new("test", 3);
    let mut by_proxy = [A; 3].map(|address| allocate(&limiter, address, 1));
    for allocation in &mut by_proxy[..2] {
        allocation.transfer_to(B.parse().unwrap());
    }
    assert_eq!(allocate(&limiter, C, 1).check(), Ok(()));
    assert_eq!(by_proxy.map(|c| c.check()), [Ok(()), Err(Shed), Ok(())]);
}

#[test]
fn the_usage_is_the_sum_of_the_live_allocations_and_within_capacity() {
    let limiter = FairLimiter::new("test", 100);
    let mut rng = fastrand::Rng::with_seed(4);
    let mut allocations: Vec<(Allocation, usize)> = Vec::new();
    let mut shed_count = 0;
    for _ in 0..5_000 {
        let address = rng.choice([A, B, C]).unwrap();
        let amount = rng.usize(..40);
        let index = rng.usize(..allocations.len().max(1));
        match (rng.u8(..5), allocations.get_mut(index)) {
            (0, Some(_)) => drop(allocations.remove(index)),
            (1, Some((allocation, _))) => allocation.transfer_to(address.parse().unwrap()),
            (2, Some((allocation, held))) => {
                shed_count += usize::from(allocation.resize(|_| amount).is_err());
                *held = amount;
            }
            _ => allocations.push((allocate(&limiter, address, amount), amount)),
        }
        allocations.retain(|(allocation, _)| allocation.check().is_ok());
        let held: usize = allocations.iter().map(|(_, amount)| amount).sum();
        assert_eq!(lock(&limiter.usage).used, held);
        assert!(held <= 100);
    }
    assert!(shed_count > 10);
    drop(allocations);
    assert!(lock(&limiter.usage).clients.is_empty());
}

#[tokio::test]
async fn turns_alternate_between_addresses() {
    let limiter = FairLimiter::new("test", 9);
    let permits = Arc::new(Semaphore::new(1));
    let deadline = Instant::now() + Duration::from_secs(60);
    let order = Mutex::new(vec![]);
    let take_turn = async |address| {
        let slot = allocate(&limiter, address, 1);
        let _permit = slot.acquire_permit(&permits, deadline).await.unwrap();
        tokio::task::yield_now().await;
        lock(&order).push(address);
    };
    join_all([A, A, A, A, B, B, C].map(take_turn)).await;
    assert_eq!(*lock(&order), [A, A, B, C, A, B, A]);
}

#[tokio::test]
async fn only_one_piece_of_work_outlives_its_allocation() {
    let limiter = FairLimiter::new("test", 9);
    let data = Arc::new(());
    let (release, released) = std::sync::mpsc::channel::<()>();
    let released = Arc::new(Mutex::new(released));
    for address in [A, A, B, C] {
        let held = data.clone();
        let released = released.clone();
        let work = move || (lock(&released).recv(), held).0;
        let memory = allocate(&limiter, address, 1);
        assert!(memory.run_blocking(work).now_or_never().is_none());
    }
    let still_held = Arc::strong_count(&data) - 1;
    drop(release);
    assert_eq!(still_held, 1);
    assert_eq!(
        allocate(&limiter, A, 1).run_blocking(|| 7).await,
        Ok(Some(7))
    );
}

#[tokio::test(start_paused = true)]
async fn a_wait_for_a_permit_ends_at_its_deadline_and_is_counted() {
    let limiter = FairLimiter::new("deadline", 9);
    let deadline = Instant::now() + Duration::from_secs(5);
    let permits = Arc::new(Semaphore::new(0));
    let waited = allocate(&limiter, A, 1)
        .acquire_permit(&permits, deadline)
        .await;
    assert_eq!((waited.err(), Instant::now()), (Some(Shed), deadline));
    assert_eq!(limiter.shed_count.get(), 1);
}

#[test]
fn only_large_buffers_use_up_the_room_for_buffers() {
    let limiter = FairLimiter::new("test", 80 * STREAMING_BYTES);
    let small = [(); 20].map(|()| allocate(&limiter, A, STREAMING_BYTES));
    let large = allocate(&limiter, B, 10 * STREAMING_BYTES);
    assert!(small[0].may_buffer());
    large.grow(STREAMING_BYTES).unwrap();
    assert!(!small[0].may_buffer());
    drop(large);
    assert!(small[0].may_buffer());
}

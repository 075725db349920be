//! What is sent is what arrives.

use std::io::IoSlice;

use proptest::collection::vec;
use proptest::prelude::*;
use rota_wire::ShardId;
use rota_wire::limits::FRAME_BYTES_MAX;
use rota_wire::protocol::*;

use crate::{config, generate};

fn round_trip<M: Message>(message: &M) -> Result<M, WireError> {
    let frame = message.to_frame();
    let bytes = frame.encode();
    assert_eq!(bytes.len(), frame.encoded_len());
    M::from_frame(Frame::decode(bytes)?)
}

/// Frames on both sides of the sizes at which the reader and the queue stop copying.
fn sized_frame() -> impl Strategy<Value = Frame> {
    let bytes = || {
        let length = prop_oneof![
            0..40usize,
            2040..2056usize,
            16_300..16_400usize,
            0..40_000usize
        ];
        (length, any::<u64>()).prop_map(|(length, seed)| {
            let mut bytes = vec![0; length];
            fastrand::Rng::with_seed(seed).fill(&mut bytes);
            bytes
        })
    };
    (bytes(), vec(bytes().prop_map(Blob::new), 0..3)).prop_map(|(head, blobs)| Frame {
        head: head.into(),
        blobs,
    })
}

proptest! {
    #![proptest_config(config(256))]

    #[test]
    fn requests(message in generate::request()) {
        prop_assert_eq!(round_trip(&message), Ok(message));
    }

    #[test]
    fn responses(message in generate::response()) {
        prop_assert_eq!(round_trip(&message), Ok(message));
    }

    #[test]
    fn greetings(message in generate::greeting()) {
        prop_assert_eq!(round_trip(&message), Ok(message));
    }

    #[test]
    fn peer_messages(message in generate::peer_message()) {
        prop_assert_eq!(round_trip(&message), Ok(message));
    }

    #[test]
    fn preambles_and_their_damage(
        peer: bool,
        cluster: u64,
        shard: u16,
        tls: bool,
        token: bool,
        flip in 1..=255u8,
    ) {
        let preamble = Preamble {
            role: if peer { Role::Peer } else { Role::Client },
            cluster: ClusterId(cluster),
            shard: ShardId(shard),
            guards: Guards { tls, token },
        };
        let bytes = preamble.encode();
        prop_assert_eq!(Preamble::decode(&bytes), Ok(Some(preamble)));
        for at in 0..bytes.len() {
            prop_assert_eq!(Preamble::decode(&bytes[..at]), Ok(None));
            let mut damaged = bytes;
            damaged[at] ^= flip;
            prop_assert!(Preamble::decode(&damaged).is_err());
        }
    }

    #[test]
    fn frames_survive_any_splits(frames in vec(sized_frame(), 0..8), seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut queue, mut reader) = (SendQueue::default(), FrameReader::new(FRAME_BYTES_MAX));
        let (mut unsent, mut received) = (frames.iter().peekable(), Vec::new());
        while unsent.peek().is_some() || !queue.is_empty() {
            if let Some(frame) = unsent.next_if(|_| random.bool()) {
                queue.push(frame);
            }
            let mut slices = [IoSlice::new(&[]); 3];
            let slices = queue.slices(&mut slices[..random.usize(1..=3)]);
            let offered = Vec::from_iter(slices.iter().map(|slice| &**slice)).concat();
            prop_assert_eq!(offered.is_empty(), queue.is_empty());
            let space = reader.space();
            prop_assert!(!space.is_empty());
            let most = 1 << random.usize(0..17);
            let moved = random.usize(1..=most).min(offered.len()).min(space.len());
            space[..moved].copy_from_slice(&offered[..moved]);
            reader.advance(moved);
            queue.consume(moved);
            while let Some(frame) = reader.next_frame()? {
                received.push(frame);
            }
        }
        prop_assert!(received == frames);
    }
}

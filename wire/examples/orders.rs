//! A producer and a consumer under tokio.
//!
//! Start `rota dev`, and then `cargo run --example orders`, with a node's address if it is not the default.

use std::time::Duration;

use rota_wire::{Client, Error, Offset};

const STREAM: &str = "example-orders";
const ORDERS: usize = 10;

async fn produce(client: Client) -> Result<(), Error> {
    // Calls are in flight from when they are made, so these share batches.
    let appends =
        Vec::from_iter((1..=ORDERS).map(|number| client.append(STREAM, format!("order {number}"))));
    for append in appends {
        append.await?;
    }
    Ok(())
}

async fn consume(client: Client) -> Result<(), Error> {
    client
        .create_group(STREAM, "billing", Some(Offset(0)))
        .await?;
    let mut consumer = client
        .consumer(STREAM, "billing", "example")
        .reclaim_after(Duration::from_secs(30));
    while let Some(page) = consumer.receive(100, Duration::from_secs(1)).await? {
        for (offset, record) in page.iter() {
            println!("{offset}: {}", record.escape_ascii());
        }
        consumer.acknowledge(&page).await?;
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let client = Client::connect(&std::env::args().nth(1).unwrap_or("127.0.0.1:7401".into()))?;
    let consumer = tokio::spawn(consume(client.clone()));
    produce(client).await?;
    Ok(consumer.await??)
}

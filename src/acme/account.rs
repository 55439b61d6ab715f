//! The account with the authority: the stored one, or a new one.

use base64::prelude::{BASE64_STANDARD, Engine};
use instant_acme::{Account, Key, NewAccount};
use serde::{Deserialize, Deserializer, Serialize, de::Error};
use tracing::{info, warn};

use super::{client::Client, failure::Failure, plan::Plan, storage};

/// `account.json`.
#[derive(Serialize, Deserialize)]
struct Stored {
    url: String,
    /// PKCS#8, in base64.
    #[serde(deserialize_with = "usable_key")]
    key: String,
    email: Option<String>,
}

fn usable_key<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    let text = String::deserialize(from)?;
    let der = BASE64_STANDARD.decode(&text).map_err(D::Error::custom)?;
    Key::from_pkcs8_der(der.into()).map_err(D::Error::custom)?;
    Ok(text)
}

pub async fn open(plan: &Plan, client: &Client) -> Result<Account, Failure> {
    let file = plan.storage.account_file();
    let Some(mut stored) = storage::read::<Stored>(&file)? else {
        return register(plan, client).await;
    };
    let key = BASE64_STANDARD.decode(&stored.key).unwrap_or_default();
    let (url, directory) = (stored.url.clone(), plan.settings.directory.clone());
    let account = (client.builder().from_parts(url, key.into(), directory)).await?;
    if stored.email != plan.settings.email {
        let contact = contact(plan);
        let contacts = Vec::from_iter(contact.as_deref());
        match account.update_contacts(&contacts).await {
            Ok(()) => {
                stored.email.clone_from(&plan.settings.email);
                storage::write(&file, &stored)?;
            }
            Err(error) if client.retry_after().is_some() => return Err(error.into()),
            // A certificate matters more than a contact.
            Err(error) => warn!(cause = Failure::from(error).0, "acme.email was not changed"),
        }
    }
    Ok(account)
}

pub async fn register(plan: &Plan, client: &Client) -> Result<Account, Failure> {
    let contact = contact(plan);
    let new = NewAccount {
        contact: &Vec::from_iter(contact.as_deref()),
        terms_of_service_agreed: plan.settings.accept_terms,
        only_return_existing: false,
    };
    let directory = plan.settings.directory.clone();
    let (account, credentials) = client.builder().create(&new, directory, None).await?;
    let stored = Stored {
        url: account.id().into(),
        key: BASE64_STANDARD.encode(credentials.private_key().secret_pkcs8_der()),
        email: plan.settings.email.clone(),
    };
    storage::write(&plan.storage.account_file(), &stored)?;
    info!(account = stored.url, "ACME account created");
    Ok(account)
}

fn contact(plan: &Plan) -> Option<String> {
    (plan.settings.email.as_ref()).map(|email| format!("mailto:{email}"))
}

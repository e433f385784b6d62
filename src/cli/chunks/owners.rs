//! Which cluster's catalog an ID is in, as far as refusals have shown.

use tonic::Status;

use crate::{
    api::admin_service_client::AdminServiceClient,
    cli::shared::connect::Admin,
    client::{
        Connection,
        referral::{MAX_DELEGATIONS, Referral},
    },
};

/// The first is the cluster that the command was given, and each comes after the one that named it.
pub struct Owners(Vec<Owner>);

struct Owner {
    prefix: String,
    connection: Connection,
    depth: usize,
}

/// A position in [`Owners`].
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct OwnerIx(usize);

impl Owners {
    pub fn new(connection: Connection) -> Self {
        Self(vec![Owner { prefix: String::new(), connection, depth: 0 }])
    }

    pub fn of(&self, id: &str) -> OwnerIx {
        OwnerIx(self.0.iter().rposition(|owner| id.starts_with(&owner.prefix)).unwrap_or(0))
    }

    pub fn admin(&self, owner: OwnerIx) -> Admin {
        AdminServiceClient::new(self.0[owner.0].connection.clone())
    }

    /// Takes the referral in a refusal of a call about `ids`, so that they can be sent again. Any other
    /// refusal is returned.
    pub fn follow<'a>(
        &mut self,
        owner: OwnerIx,
        ids: impl IntoIterator<Item = &'a str>,
        refusal: Status,
    ) -> Result<(), Status> {
        let (parent, mut ids) = (&self.0[owner.0], ids.into_iter());
        let referral = Referral::of(&refusal).filter(|it| ids.any(|id| id.starts_with(&it.prefix)));
        let Some(referral) = referral else { return Err(refusal) };
        if parent.depth >= MAX_DELEGATIONS {
            return Err(referral.loop_error());
        }
        let connection = parent.connection.to(&referral.served_by);
        let connection = connection.map_err(|error| Status::internal(error.to_string()))?;
        // Both start the same ID, and the owner has only what they have in common.
        let prefix = referral.prefix.max(parent.prefix.clone());
        self.0.push(Owner { prefix, connection, depth: parent.depth + 1 });
        Ok(())
    }
}

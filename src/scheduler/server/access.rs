//! Which role may make which call. What isn't listed here is denied to everyone.

use crate::net::{auth::Access, tokens::Role};

/// The policy of the gRPC port.
pub fn grpc(path: &str) -> Access {
    let Some((service, method)) = path.strip_prefix('/').and_then(|path| path.split_once('/'))
    else {
        return Access::Nobody;
    };
    match (service, method) {
        // Load balancers and kubelets probe without a credential.
        ("grpc.health.v1.Health", "Check" | "Watch") => Access::Anyone,
        (
            "grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection",
            "ServerReflectionInfo",
        ) => Access::AnyRole,
        ("chunkherd.v1.WorkerService", "Subscribe") => Access::Role(Role::Worker),
        (
            "chunkherd.v1.RouterService",
            "Locate" | "BatchLocate" | "ReportAccesses" | "WatchRoutes",
        ) => Access::Role(Role::Router),
        (
            "chunkherd.v1.AdminService",
            "GetStatus" | "ListChunks" | "ListWorkers" | "InspectChunks" | "ExplainChunk"
            | "ListEpochs" | "GetSurvivalCurve" | "PreviewPlan",
        ) => Access::Role(Role::Viewer),
        (
            "chunkherd.v1.AdminService",
            "AddChunks" | "RemoveChunks" | "RunEpoch" | "DrainWorker" | "UndrainWorker"
            | "ForgetWorker" | "ReleaseOrphans" | "PauseMovement" | "ResumeMovement",
        ) => Access::Role(Role::Admin),
        ("chunkherd.v1.ReservationService", "Reserve" | "ReleaseReservation") => {
            Access::Role(Role::Router)
        }
        ("chunkherd.v1.ReservationService", "ListReservations") => Access::Role(Role::Viewer),
        ("chunkherd.v1.BackupService", "Backup" | "Restore") => Access::Role(Role::Admin),
        _ => Access::Nobody,
    }
}

/// The policy of the HTTP port, where nothing can be changed.
pub fn http(path: &str) -> Access {
    match path {
        "/healthz" | "/readyz" => Access::Anyone,
        _ => Access::Role(Role::Viewer),
    }
}

//! The whole list of workers, page by page.

use bytes::Bytes;
use tonic::{Status, body::Body, client::GrpcService, codegen::StdError};

use crate::api::{ListWorkersRequest, WorkerStatus, admin_service_client::AdminServiceClient};

/// The workers whose ID starts with `prefix`, in order of ID.
pub async fn list_workers<T>(
    admin: &mut AdminServiceClient<T>,
    prefix: &str,
) -> Result<Vec<WorkerStatus>, Status>
where
    T: GrpcService<Body>,
    T::ResponseBody: http_body::Body<Data = Bytes, Error: Into<StdError> + Send> + Send + 'static,
{
    let mut request = ListWorkersRequest { prefix: prefix.into(), ..Default::default() };
    let mut workers = Vec::new();
    loop {
        let page = admin.list_workers(request.clone()).await?.into_inner();
        workers.extend(page.workers);
        if page.next_page_token.is_empty() {
            return Ok(workers);
        }
        request.page_token = page.next_page_token;
    }
}

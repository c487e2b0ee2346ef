/** This script starts Swagger UI on the /docs page, to show the daemon's OpenAPI document. */
import "swagger-ui-dist/swagger-ui.css";
import SwaggerUI from "swagger-ui-dist/swagger-ui-es-bundle.js";

// The default validator would send the page's address to another host.
SwaggerUI({ url: "openapi.json", dom_id: "#docs", validatorUrl: null });

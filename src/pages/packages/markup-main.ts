import { answerRequests } from "../../platform/process/thread.js";
import { renderText } from "./markup.js";

// This is the worker thread that renders long texts.

answerRequests((request: Parameters<typeof renderText>) => renderText(...request));

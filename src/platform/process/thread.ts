import { parentPort, Worker } from "node:worker_threads";
import pLimit from "p-limit";
import { messageOf } from "../errors/message.js";

type Reply<Answer> = { readonly answer: Answer } | { readonly message: string; readonly code: unknown };

/** A small young generation keeps a thread's memory low, at little cost in speed. */
const RESOURCE_LIMITS = { maxYoungGenerationSizeMb: 4 };

/**
 * Runs work that would block the event loop in a worker thread, one request at a time. The thread starts with the
 * first request, starts again after a crash, and does not keep the process alive while it is idle.
 */
export class Thread<Request, Answer> {
  private readonly inTurn = pLimit(1);
  private worker: Worker | undefined;

  /** `main` is a module that calls `answerRequests`. It gets `data` as its `workerData`. */
  constructor(
    private readonly main: URL,
    private readonly data?: unknown,
  ) {}

  ask(request: Request): Promise<Answer> {
    return this.inTurn(async () => {
      const reply = await this.exchange(request);
      if ("answer" in reply) return reply.answer;
      throw Object.assign(new Error(reply.message), { code: reply.code });
    });
  }

  /** Ends the thread after the requests that are waiting, which frees its memory. */
  async stop(): Promise<void> {
    await this.inTurn(() => this.worker?.terminate());
  }

  private exchange(request: Request): Promise<Reply<Answer>> {
    this.worker ??= this.start();
    const { worker } = this;
    return new Promise((resolve, reject) => {
      let failure = new Error("the worker thread ended");
      const onError = (error: Error): void => {
        failure = error;
      };
      const onExit = (): void => reject(failure);
      worker.postMessage(request);
      worker.on("error", onError).once("exit", onExit);
      worker.once("message", (reply: Reply<Answer>) => {
        worker.off("error", onError).off("exit", onExit).unref();
        resolve(reply);
      });
      worker.ref();
    });
  }

  private start(): Worker {
    const worker = new Worker(this.main, { workerData: this.data, resourceLimits: RESOURCE_LIMITS });
    // An "error" event without a listener would end the process. The "exit" event always follows it.
    return worker
      .on("error", () => undefined)
      .once("exit", () => {
        this.worker = undefined;
      });
  }
}

/** Answers the requests of the `Thread` that started this module. */
export function answerRequests<Request, Answer>(answer: (request: Request) => Answer | Promise<Answer>): void {
  parentPort?.on("message", async (request: Request) => {
    try {
      parentPort?.postMessage({ answer: await answer(request) });
    } catch (error) {
      const code = error instanceof Error && "code" in error ? error.code : undefined;
      parentPort?.postMessage({ message: messageOf(error), code });
    }
  });
}

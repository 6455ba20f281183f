import { serve } from "../../shared/thread.js";
import { manifestReader } from "./manifest-reader.js";

serve(manifestReader());
